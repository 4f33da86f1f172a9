"""Settings under which work is spent on results that nobody takes, or the data folder only grows."""

from collections.abc import Iterator

from service.config import results, routing
from service.config.model import Config
from workers.pipeline import profiles


def results_that_nobody_takes(config: Config) -> Iterator[str]:
    """Only a rule that names a profile or codec is looked at, since the default suits its destinations."""
    for label, rule in routing.ordered_rules(config):
        recipe = config.recipe_of(rule)
        takers = [config.destinations[name] for name in config.destinations_of(rule)]
        makes = f'Rule "{label}" makes results with the profile {recipe.profile}'
        if takers and results.changes(recipe):
            takers = [each for each in takers if results.allows_changes(each, recipe)]
            if not takers:
                yield f"{makes}, and no destination's fidelity allows them. Raise it, or change the rule."
        named = results.named_syntaxes(recipe)
        is_taken = any(name in each.allowed_syntaxes for each in takers for name in named)
        is_for_our_disk = recipe.profile == profiles.ARCHIVE and config.store.compact
        if named and takers and not (is_taken or is_for_our_disk):
            yield f"{makes}, and no destination takes them. Add {' or '.join(named)} to its syntaxes."


def folder_that_only_grows(config: Config) -> Iterator[str]:
    """A site with no destination keeps its images on purpose, and so does one that compacts them."""
    rules, grows = config.retention, "so the data folder will only grow"
    if not config.destinations:
        if (rules.originals_days, rules.results_days) != (None, None):
            yield f"Retention deletes only what a destination has taken, and there is none, {grows}."
    elif rules.results_days is not None:
        for label, rule in routing.ordered_rules(config):
            if not config.destinations_of(rule):
                yield f'Rule "{label}" sends instances nowhere and retention keeps those, {grows}.'
    elif not config.store.compact:
        kept = "nothing is ever deleted" if rules.originals_days is None else "results are never deleted"
        yield f"Without retention.results_days {kept}, {grows}."
