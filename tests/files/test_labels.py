"""One vocabulary reads every label, however it is spelt."""

import pytest

from cobaya_eclipse.files.labels import Word, parse_label


@pytest.mark.parametrize(
    ("spellings", "words", "letters"),
    [
        (["TMASK", "mask_I", "Temperature mask", "INTMASK", "mask-t"], {Word.MASK}, "T"),
        (["II_COV", "covTT", "Variance II"], {Word.VARIANCE}, "TT"),
        (["WEI_Q", "ivar_q", "Qweight"], {Word.WEIGHT}, "Q"),
        (["B_l", "bl", r"$B_\ell$", "b(l)", "B_{ell}", "BEAM"], {Word.BEAM}, ""),
        (["B_l^2", "Bl2", "bl_squared", "B_l**2"], {Word.BEAM, Word.SQUARED}, ""),
        (["Dl_TE", "D_ell^TE", "DlTE", "3:DL_TE [uK^2]", "Dl_TxE"], {Word.DL}, "TE"),
        (["EE_to_BB", "EE->BB", "EE_2_BB", "EEtoBB"], {Word.TO}, "EEBB"),
        (["l_min", "LMIN", "ell_lo", "lower multipole"], {Word.MULTIPOLE, Word.LOWER}, ""),
        (["N_OBS", "nobs"], {Word.OBSERVATIONS}, ""),
    ],
)
def test_spellings_that_say_the_same(spellings, words, letters):
    for label in map(parse_label, spellings):
        assert (set(label.words), label.letters, label.understood) == (words, letters, True), label


@pytest.mark.parametrize("word", ["fit", "best", "file", "tilt", "white", "quiet", "title", "put"])
def test_ordinary_words_do_not_fall_into_letters(word):
    label = parse_label(word)
    assert (label.words, label.fields, label.understood) == ((), (), False)


def test_a_label_keeps_its_unit_and_its_number():
    label = parse_label("U_STOKES_12 [mK_CMB]")
    assert (label.stokes, label.number, label.unit) == ("U", "12", "mK_CMB")
    assert [parse_label(name).stokes for name in ("SIGNAL", "Q_RMS", "II")] == ["T", None, None]
