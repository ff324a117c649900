"""A scheme as data."""

from dataclasses import dataclass
from functools import cached_property

from signgate.schemes.common.format import BaseScheme
from signgate.schemes.definition.description import Description
from signgate.schemes.definition.layout import Layout
from signgate.schemes.definition.parsing_recipe import ParsingRecipe
from signgate.schemes.definition.recipe import Recipe


@dataclass(frozen=True, kw_only=True)
class Scheme(Description, BaseScheme):
    """Where the credentials travel and what is signed. See docs/custom-schemes.md."""

    def __post_init__(self) -> None:
        super().__post_init__()
        recipe = self._format  # Compiling is what finds the mistakes.
        if recipe.authorities_use == "required":
            recipe = type(recipe)(recipe.layout, ["example.test"])
        recipe.check_that_it_reads_what_it_writes()

    @cached_property
    def _format(self) -> Recipe:
        layout = Layout(self)
        parses = layout.reads_query or layout.reads_form or layout.reads_json
        return (ParsingRecipe if parses else Recipe)(layout, self.authorities)
