"""What a profile and its options may make, as far as that is known before any pixel is read."""

from workers.forwarding import policy
from workers.pipeline import profiles
from workers.pipeline.models.angio import Segmentation
from workers.pipeline.models.report import Fidelity
from workers.pipeline.profiles import Recipe
from workers.settings.remote import Destination, SyntaxName

VIDEO: tuple[SyntaxName, ...] = ("hevc", "h264")


def is_video(recipe: Recipe) -> bool:
    return recipe.profile.startswith("ultrasound")


def changes(recipe: Recipe) -> list[Fidelity]:
    """Return each fidelity that a result with changed pixels may have. Empty if no pixel can change.

    `angio-bounded` has two, since it only suppresses the background where an error would not pay.
    """
    profile, options, found = recipe.profile, recipe.options, []
    if profile.startswith("angio"):
        suppresses = options.suppress is not False
    else:
        suppresses = profile == profiles.ARCHIVE and bool(options.suppress)
    if suppresses:
        is_safe = options.segmentation is Segmentation.SAFE
        found.append(Fidelity.DIAGNOSTICALLY_LOSSLESS if is_safe else Fidelity.LOSSY)
    if is_video(recipe) or (profile == "angio-bounded" and options.max_error != 0):
        found.append(Fidelity.LOSSY)
    return found


def allows_changes(destination: Destination, recipe: Recipe) -> bool:
    """Tell whether the destination's `fidelity` allows any of the changes that the recipe may make."""
    return any(map(destination.fidelity.allows, changes(recipe)))


def may_get_changed_pixels(destination: Destination, recipe: Recipe) -> bool:
    """Tell whether the destination could be sent a result of the recipe that has changed pixels."""
    if is_video(recipe) and set(VIDEO).isdisjoint(destination.allowed_syntaxes):
        return False
    return allows_changes(destination, recipe)


def named_syntaxes(recipe: Recipe) -> list[SyntaxName]:
    """Return the syntaxes that the profile or its options ask for. Empty if they leave the choice to us."""
    options = recipe.options
    if recipe.profile == profiles.ARCHIVE:
        return ["archive"]
    if recipe.profile == "angio-progressive":
        return ["jpeg2000"]
    if is_video(recipe):
        only_h264 = recipe.profile != "ultrasound" or set(VIDEO) & set(options.codecs) == {"h264"}
        usual: SyntaxName = "h264" if only_h264 else "hevc"
        return [next((name for name in VIDEO if name == options.codec), usual)]
    named = {options.codec, *(options.codecs if "codecs" in options.model_fields_set else ())} - {*VIDEO}
    return [family.name for family in policy.FAMILIES if named.intersection(family.codecs)]
