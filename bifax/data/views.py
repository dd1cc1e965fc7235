"""Views: named groups of variables, such as the assays that were made of the same samples."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from bifax.data.labels import tidy
from bifax.errors import DataWarning, InputError, listing, plural, warn

#: The variables of each view, or the text that ends a view's name at the start of each variable's.
ViewChoice: TypeAlias = Mapping[str, Sequence[str]] | str | None
Views: TypeAlias = dict[str, tuple[str, ...]]
#: What joins a view's name to a feature's, where bifax names the variables.
SEPARATOR = ":"


def _split_names(separator: str, columns: Sequence[str]) -> Views:
    views: dict[str, list[str]] = {}
    for name in columns:
        view, found, feature = name.partition(separator)
        if view and found and feature:
            views.setdefault(view, []).append(name)
    if not views:
        raise InputError(
            f"views={separator!r} splits names such as 'rna{separator}CD4', but the data have {listing(columns, 3)}."
        )
    return {view: tuple(names) for view, names in views.items()}


def _listed(choice: Mapping[str, Sequence[str]], columns: Sequence[str]) -> Views:
    known = set(columns)
    views: Views = {}
    homes: dict[str, str] = {}
    for key, members in choice.items():
        view = tidy(key)
        if isinstance(members, str) or not hasattr(members, "__len__") or not len(members):
            raise InputError(f"View {view!r} must be a list of its variables, not {members!r}.")
        views[view] = tuple(map(tidy, members))
        absent = [name for name in views[view] if name not in known]
        if absent:
            raise InputError(f"View {view!r} names the {plural('variable', absent)}, which the data lack.")
        for name in views[view]:
            if name in homes:
                raise InputError(f"Variable {name!r} is given twice: in view {homes[name]!r} and in view {view!r}.")
            homes[name] = view
    return views


def assign_views(choice: ViewChoice, columns: Sequence[str]) -> Views:
    """The views among these columns. A column may be in none."""
    if choice is None:
        return {}
    if isinstance(choice, str) and choice:
        return _split_names(choice, columns)
    if isinstance(choice, Mapping) and choice:
        return _listed(choice, columns)
    raise InputError(f"views must be a dict of each view's variables, or a separator such as ':', not {choice!r}.")


def view_of_each(views: Views) -> dict[str, str]:
    """The view of each variable."""
    return {name: view for view, names in views.items() for name in names}


def in_views(views: Views, columns: Sequence[str], required: bool) -> list[str]:
    """Those of the columns that have a view. Others are left out with a warning, unless they are `required`."""
    if not views:
        return list(columns)
    homes = view_of_each(views)
    others = [name for name in columns if name not in homes]
    if others and required:
        raise InputError(f"{plural('Variable', others, 'is')} in no view. Give every variable one.")
    if others:
        warn(f"{plural('Column', others, 'is')} in no view, and so not fitted.", DataWarning)
    return [name for name in columns if name in homes]


def restrict_views(views: Views, variables: Sequence[str]) -> Views:
    """The views with only these variables, in their order. One that is left empty is dropped."""
    homes = view_of_each(views)
    found = {view: tuple(name for name in variables if homes.get(name) == view) for view in views}
    return {view: names for view, names in found.items() if names}


def feature_name(variable: str, view: str) -> str:
    """A variable's name without its view's in front: "CD4" for "rna:CD4"."""
    rest = variable.removeprefix(view)
    if view and rest != variable and len(rest) > 1 and not rest[0].isalnum():
        return rest[1:]
    return variable
