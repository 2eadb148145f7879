"""What earlier releases got wrong, by the trait of an input that shows it."""

from ..errors import EclipseError
from ..files.notes import Notes, Trait

RELEASES = ("0.1.0", "0.2.0", "0.2.1", "0.3.0")
# The last release with each fault, and the fault. {0} and {1} are the names noted with the trait.
FAULTS = {
    Trait.NESTED_COVARIANCE: ("0.1.0", "it read the NESTED {0} as RING"),
    Trait.MASK_IN_A_LATER_COLUMN: ("0.1.0", "it took the first column of {0} as the mask of {1}"),
    Trait.SQUARED_BEAM: ("0.1.0", "it took the squares in {0} for B_l"),
    Trait.NOISE_COLUMNS_OUT_OF_ORDER: ("0.1.0", "it read {0} by position, and not by name"),
    Trait.TRANSFER_COLUMNS_BY_HEADER: (
        "0.2.1",
        "it read the columns of {0} by position, and as power",
    ),
    Trait.BANDPASS_BY_HEADER: (
        "0.2.1",
        "it read {0} as a column of GHz and one of linear transmission",
    ),
    Trait.MILLIJANSKY: ("0.2.1", "it read {0} as MJy/sr"),
    Trait.RAYLEIGH_JEANS_SPECTRUM: (
        "0.2.1",
        "it read the Rayleigh-Jeans units of {0} as thermodynamic",
    ),
    Trait.INHERITED_DEFAULT: ("0.2.1", "{0} lost the top level's {1}"),
    Trait.TEMPLATE_IN_TOP_LEVEL_UNITS: ("0.2.1", "it read {0} in the first channel's units"),
    Trait.TEMPLATES_BEYOND_THE_FIRST_MASK: (
        "0.2.1",
        "it cut the templates to the first map's mask",
    ),
    Trait.HITS_BEYOND_THE_MASK: (
        "0.2.1",
        "it took the mean hits of all pixels that the filter's matrix sees",
    ),
    Trait.FILTER_AND_BIN_NOISE: (
        "0.2.1",
        "it took the noise of {0} for that of a filtered finished map",
    ),
    Trait.CUT_OF_SEVERAL_MASKS: (
        "0.2.1",
        "it cut ell_range from every map with the first one's mask",
    ),
    Trait.NOISY_MASKED_PIXELS: (
        "0.2.1",
        "it smoothed noisy pixels from under the mask into the bands",
    ),
    Trait.UNMEASURABLE_INDICES: (
        "0.2.1",
        "its cleaning could take rounding or noise for a vast foreground residual",
    ),
    Trait.SMALL_SCALE_RESIDUAL: (
        "0.3.0",
        "it did not marginalise the foregrounds' residual on small scales",
    ),
    Trait.RESIDUAL_OF_A_PRODUCT: ("0.2.1", "it dropped the `residual` of the product {0}"),
    Trait.RESIDUAL_NOT_SIMULATED: (
        "0.2.1",
        "it took the simulations to hold the spectrum of `residual`",
    ),
    Trait.LEAK_IN_SIMULATIONS: (
        "0.3.0",
        "it took the bias from noise_simulations, which lack the E that the filter turns into B",
    ),
}
# A bias of fewer sigma than this is no fault.
HARMLESS = 0.3


def refusal(reason: str, release: str) -> EclipseError:
    return EclipseError(
        f"This chain was begun by cobaya-eclipse {release}, whose likelihood was wrong "
        f"here: {reason}. It cannot be resumed. Start it anew, with --force or another `output`."
    )


def check_traits(notes: Notes, release: str) -> None:
    """Refuse a chain whose release got wrong any of the inputs that have been read so far."""
    for trait, names in notes.traits.items():
        until, fault = FAULTS[trait]
        if RELEASES.index(release) <= RELEASES.index(until):
            raise refusal(fault.format(*names), release)
