"""`Studies`: the same variables, measured in several studies."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from bifax.data import levels
from bifax.data.building import annotated, columns, parquet, partitions, sources
from bifax.data.building.codes import COVARIATE_ADVICE, VARIABLE_ADVICE, Missing, find_undeclared_codes
from bifax.data.building.frames import Names, restore_labels, split_frame
from bifax.data.building.joining import Join, check_overlap, common_variables
from bifax.data.covariates import Encoding, learn_encoding
from bifax.data.depth import DepthUse, depth_table
from bifax.data.findings import Finding, as_message
from bifax.data.labels import warn_of_slips
from bifax.data.large_tables import rows_to_read
from bifax.data.limits import limits_table
from bifax.data.views import ViewChoice, Views, assign_views, in_views, restrict_views
from bifax.errors import DataWarning, InputError, check_choice, listing, plural, warn
from bifax.numerics.moments import Moments


def _columns_to_read(
    covariates: Names, roles: Mapping[str, str | None], variables: Names
) -> tuple[list[str], list[str] | None]:
    """The columns of `obs` that annotated data must supply, and their variables, or None for all."""
    described = [name for names in (covariates, *roles.values()) for name in columns.as_names(names)]
    return described, None if variables is None else columns.as_names(variables)


@dataclass(frozen=True, eq=False, repr=False)
class Studies:
    """The same variables, measured in several studies. Build it with a `from_` method or `bifax.read`.

    Studies keep the order in which they first appear, and all names become text.

    Attributes:
        names: The studies.
        variables: The variables.
        values: The rows in their original order and units. NaN marks a missing value. A table of over 20 million
            values is held in single precision, if that changes none of them.
        labels: For each row, the position of its study in `names`.
        rows: The row names.
        covariates: The covariates of each row, as given.
        encoding: The levels of the categorical covariates.
        study_column: The column that held the study labels.
        summaries: For each study, the moments of [design, variables] over complete rows that are
            not in `values`. Empty unless the data came as covariances or in partitions.
        exposure: What each row's counts are proportional to, or None.
        weights: The survey weight of each row, or None.
        role_columns: The columns that held those two, and the clusters.
        categories: The labels of each variable that came as ordered categories. Its values are their positions.
        cluster: The label of the person, or other cluster, that each row belongs to. None for independent rows.
        missing: The codes that were declared to stand for a missing value.
        limits: The detection limits of each row, from `with_limits`, or None.
        views: The variables of each view, such as an assay. It is empty if there are no views.
        depth: The sequencing depth of each row, in a column for each view that holds raw counts, or None.
        depth_use: How that depth has been taken out of the values, if it has.
    """

    names: tuple[str, ...]
    variables: tuple[str, ...]
    values: Float[np.ndarray, "row variable"]
    labels: Int[np.ndarray, " row"]
    rows: pd.Index
    covariates: pd.DataFrame
    encoding: Encoding
    study_column: str = "study"
    summaries: tuple[Moments, ...] = ()
    exposure: Float[np.ndarray, " row"] | None = None
    weights: Float[np.ndarray, " row"] | None = None
    role_columns: dict[str, str] = field(default_factory=dict)
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)
    cluster: np.ndarray | None = None
    missing: Missing = None
    limits: pd.DataFrame | None = None
    views: Views = field(default_factory=dict)
    depth: pd.DataFrame | None = None
    depth_use: DepthUse | None = None

    def __post_init__(self) -> None:
        self.values.setflags(write=False)
        object.__setattr__(self, "views", restrict_views(self.views, self.variables))

    @property
    def sizes(self) -> Int[np.ndarray, " study"]:
        """The number of rows of each study."""
        held = np.bincount(self.labels, minlength=len(self.names))
        if not self.summaries:
            return held
        return held + [summary.size for summary in self.summaries]

    @property
    def measured(self) -> Bool[np.ndarray, "study variable"]:
        """Whether each study has any value of each variable."""
        seen = ~np.isnan(self.values)
        held = np.stack([seen[self.labels == s].any(0) for s in range(len(self.names))])
        if not self.summaries:
            return held
        return held | np.array([summary.size > 0 for summary in self.summaries])[:, None]

    def __repr__(self) -> str:
        views = f" in views [{listing(self.views)}]" if self.views else ""
        return (
            f"Studies({len(self.names)} studies [{listing(self.names)}], {self.sizes.sum()} rows, "
            f"{len(self.variables)} variables{views}, covariates [{listing(self.encoding)}])"
        )

    def row_name(self, row: int) -> str:
        """The name of a row, for a message."""
        name = self.rows[row]
        return str(name[-1] if isinstance(name, tuple) else name)

    def row_fields(self, rows: np.ndarray) -> dict[str, Any]:
        """The fields that have an entry for each row, for some rows."""
        arrays = {name: getattr(self, name) for name in ("values", "labels", "rows", "exposure", "weights", "cluster")}
        tables = {"covariates": self.covariates, "limits": self.limits, "depth": self.depth}
        fields = {name: table.iloc[rows] for name, table in tables.items() if table is not None}
        return fields | {name: array[rows] for name, array in arrays.items() if array is not None}

    def thinned(self) -> "Studies":
        """These studies, or a random sample of each one's rows if the table is large."""
        rows = rows_to_read(self.labels, len(self.variables))
        return self if isinstance(rows, slice) else replace(self, **self.row_fields(rows))

    def require_rows(self, purpose: str) -> None:
        """Refuse an operation that needs the rows, when only their moments are held."""
        if self.summaries:
            raise InputError(f"{purpose} needs the rows, but these Studies hold only their summaries.")

    def take(self, rows: Bool[np.ndarray, " row"] | Int[np.ndarray, " some"]) -> "Studies":
        """Keep some rows, given as positions or as a mask. Studies left with no rows are dropped.

        Example:
            >>> data.take(data.labels < 2).names
            ('study1', 'study2')
        """
        self.require_rows("Taking rows")
        fields = self.row_fields(np.asarray(rows))
        present, fields["labels"] = np.unique(fields["labels"], return_inverse=True)
        names = tuple(self.names[s] for s in present)
        return replace(self, names=names, encoding=learn_encoding(fields["covariates"]), **fields)

    def select(self, variables: Sequence[str]) -> "Studies":
        """Keep the named variables, in that order.

        Example:
            >>> data.select(["v3", "v1"]).variables
            ('v3', 'v1')
        """
        self.require_rows("Selecting variables")
        positions = pd.Index(self.variables).get_indexer(columns.as_names(variables))
        if (positions < 0).any():
            raise InputError(f"The data have no {plural('variable', np.asarray(variables)[positions < 0])}.")
        names = tuple(self.variables[p] for p in positions)
        return replace(self, variables=names, values=self.values[:, positions])

    def with_limits(
        self,
        lower: Mapping[str, Any] | pd.DataFrame | None = None,
        upper: Mapping[str, Any] | pd.DataFrame | None = None,
    ) -> "Studies":
        """Give each row its own detection limits. Under `likelihoods.Censored`, a value at or beyond one is censored.

        Args:
            lower, upper: For each variable that has such limits, a Series that is matched by row name, or an array in
                the order of the rows. NaN is no limit. A DataFrame has a column for each variable.

        Example:
            >>> limited = data.with_limits(lower={"v1": np.repeat([-3.0, -2.0], 200)})
            >>> limited.limits.shape
            (400, 1)
        """
        self.require_rows("with_limits")
        given = {side: limits for side, limits in (("lower", lower), ("upper", upper)) if limits is not None}
        return replace(self, limits=limits_table(given, self.rows, self.variables))

    def with_views(self, views: ViewChoice) -> "Studies":
        """Put each variable in a view. `views` is as in `from_frame`, and None takes the views away.

        Example:
            >>> list(data.with_views({"rna": data.variables[:30], "protein": data.variables[30:]}).views)
            ['rna', 'protein']
        """
        if self.depth is not None:
            raise InputError("The rows' depth belongs to the old views. Use with_depth(False).with_views(...) first.")
        found = assign_views(views, self.variables)
        in_views(found, self.variables, required=True)
        return replace(self, views=found)

    def with_depth(self, depth: bool | ArrayLike | Mapping[str, Any] = True) -> "Studies":
        """Declare the values to be raw counts, which rise and fall together with each row's sequencing depth.

        A fit then takes the depth out. Under `likelihoods.Counts` it is the exposure. Otherwise each row is scaled to
        the median depth, and fitted as log(1 + count). The values that are held here do not change.

        Args:
            depth: True takes each row's total, in each view that holds counts. A Series or an array gives the depths,
                and a dict gives either by view. False takes the depth away.

        Example:
            >>> rows = pd.DataFrame({"study": "a", "CD4": [0, 9, 99], "LYZ": [1, 4, 2]})
            >>> bifax.Studies.from_frame(rows, "study").with_depth().depth.to_numpy().ravel().tolist()
            [1.0, 13.0, 101.0]
        """
        self.require_rows("with_depth")
        if depth is False:
            return replace(self, depth=None)
        values = pd.DataFrame(self.values, self.rows, list(self.variables), copy=False)
        return replace(self, depth=depth_table(depth, values, self.views))

    def within(self) -> "Studies":
        """The changes within each cluster, from which all that stays the same in a cluster is gone.

        Each row but a cluster's first becomes its difference from the average of the earlier ones, scaled so that the
        covariance is that within clusters. It keeps its name and its weight. Covariates become changes too, and those
        that never change are left out. A cluster with rows in several studies is taken in each by itself.

        Example:
            >>> rows = data.to_frame().assign(person=np.arange(400) // 2)
            >>> visits = bifax.Studies.from_frame(rows, "study", cluster="person")
            >>> visits.within().sizes.tolist()
            [50, 50, 50, 50]
        """
        return levels.within(self)

    def between(self) -> "Studies":
        """The clusters' averages: a row for each cluster in each study, which is named after the cluster.

        Covariates and weights are averaged too. An average of m rows still holds 1 / m of the covariance within
        clusters.

        Example:
            >>> rows = data.to_frame().assign(person=np.arange(400) // 2)
            >>> visits = bifax.Studies.from_frame(rows, "study", cluster="person")
            >>> visits.between().sizes.tolist()
            [50, 50, 50, 50]
        """
        return levels.between(self)

    def to_frame(self) -> pd.DataFrame:
        """Return the rows as one table: the study column, the covariates, then the variables.

        Example:
            >>> data.to_frame().columns[:3].tolist()
            ['study', 'v1', 'v2']
        """
        self.require_rows("to_frame")
        study = pd.DataFrame({self.study_column: np.array(self.names, object)[self.labels]})
        study = study.assign(**{column: getattr(self, role) for role, column in self.role_columns.items()})
        values = restore_labels(pd.DataFrame(self.values, columns=list(self.variables)), self.categories)
        frame = pd.concat([study, self.covariates.reset_index(drop=True), values], axis=1).set_axis(self.rows)
        # pandas cannot group by a name that is both a column and a level of the index.
        return frame.rename_axis([None if name in frame else name for name in frame.index.names])

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        study: str,
        covariates: Names = None,
        *,
        variables: Names = None,
        row_names: str | None = None,
        join: Join = None,
        exposure: str | None = None,
        weights: str | None = None,
        missing: Missing = None,
        cluster: str | None = None,
        views: ViewChoice = None,
    ) -> "Studies":
        """Build from one table with a row per observation. Rows may come in any order.

        Args:
            frame: A pandas DataFrame, or a Dask DataFrame (see `from_dask`).
            study: The column of study labels.
            covariates: Numeric or categorical columns to regress out.
            variables: The columns to fit. By default, all others except identifiers.
            row_names: The column that names the rows. By default, an identifier column or the index.
            join: What to do with a variable that a whole study lacks: "outer" keeps it and "inner"
                drops it. The default keeps it and tells you.
            exposure: The column that each row's counts are proportional to, such as a sequencing depth.
            weights: The column of survey weights. A fit then describes the weighted population.
            missing: Codes that stand for a missing value, such as `[-99, 999]`, or a dict of them by variable.
            cluster: The column that says which rows belong together, such as the visits of one person. Tests and
                intervals then allow for that. A label means the same cluster in every study.
            views: The assay that each variable belongs to: a dict of each view's variables, or a separator such as
                ":" for names such as "rna:CD4". A factor can then be absent from a view.

        A variable may hold booleans, or ordered categories.

        Example:
            >>> rows = pd.DataFrame({"site": list("aaabbb"), "iron": [3, 5, 4, 8, 6, 9], "zinc": [2, 1, 4, 3, 7, 5]})
            >>> bifax.Studies.from_frame(rows, study="site").names
            ('a', 'b')
        """
        if type(frame).__module__.startswith("dask"):
            if row_names or join or exposure or weights or missing is not None:
                raise InputError("row_names, join, exposure, weights and missing do not apply to a Dask DataFrame.")
            return cls.from_dask(frame, study, covariates, variables=variables, cluster=cluster).with_views(views)
        check_choice("join", join, ("inner", "outer", None))
        roles = variables, row_names, exposure, weights, missing, cluster, views
        return cls(**split_frame(frame, study, covariates, *roles)._asdict())._joined(join)._with_warnings()

    def possible_codes(self) -> list[Finding]:
        """The values of variables and of numeric covariates that look like codes for a missing value."""
        numeric = [name for name, known in self.encoding.items() if known is None]
        in_covariates = find_undeclared_codes(self.covariates[numeric].to_numpy(float), numeric, COVARIATE_ADVICE)
        return find_undeclared_codes(self.values, self.variables, VARIABLE_ADVICE) + in_covariates

    def _with_warnings(self) -> "Studies":
        warn_of_slips(self.names, "studies")
        warn_of_slips(self.variables, "variables")
        for name, known in self.encoding.items():
            warn_of_slips(known or (), f"levels of covariate {name!r}")
        found = self.possible_codes()
        if found:
            warn(as_message(found, 10), DataWarning)
        return self

    def _joined(self, join: Join) -> "Studies":
        measured = self.measured
        if join == "inner" and not measured.all():
            return self.select(common_variables(measured, self.variables))
        if join is None:
            check_overlap(measured, self.names, self.variables, self.views)
        return self

    @classmethod
    def from_arrays(
        cls,
        studies: Mapping[Any, Any] | Sequence[Any],
        covariates: Mapping[Any, Any] | Sequence[Any] | None = None,
        *,
        variables: Names = None,
        join: Join = None,
        exposure: Mapping[Any, Any] | Sequence[Any] | None = None,
        weights: Mapping[Any, Any] | Sequence[Any] | None = None,
        missing: Missing = None,
        cluster: Mapping[Any, Any] | Sequence[Any] | None = None,
        views: ViewChoice = None,
    ) -> "Studies":
        """Build from one array or DataFrame per study, each of rows x variables.

        Args:
            studies: A mapping from study names to tables, or a list of tables. The columns of
                DataFrames are matched by name.
            covariates: The same, for the covariates. Rows that have names on both sides are matched by them.
            variables: Names for the columns of arrays, or the columns to keep of DataFrames.
            join, missing, views: As in `from_frame`.
            exposure, weights, cluster: As in `from_frame`, but with an array for each study's rows.

        Example:
            >>> rng = np.random.default_rng(0)
            >>> arrays = {"north": rng.normal(size=(30, 4)), "south": rng.normal(size=(20, 4))}
            >>> bifax.Studies.from_arrays(arrays).sizes.tolist()
            [30, 20]
        """
        frame, study, adjusted = sources.stack_tables(studies, covariates, variables)
        by_row = {"exposure": exposure, "weights": weights, "cluster": cluster}
        frame, roles = sources.with_role_columns(frame, study, by_row)
        options: dict[str, Any] = {"variables": variables, "join": join, "missing": missing, "views": views}
        options |= roles
        return cls.from_frame(frame, study, adjusted, **options)

    @classmethod
    def from_anndata(
        cls,
        adata: Any,
        study: str | None = None,
        covariates: Names = None,
        *,
        layer: str | None = None,
        variables: Names = None,
        join: Join = None,
        exposure: str | None = None,
        weights: str | None = None,
        missing: Missing = None,
        cluster: str | None = None,
        views: ViewChoice = None,
    ) -> "Studies":
        """Build from one AnnData with a study column in `obs`, or a mapping of one AnnData per study.

        Only the chosen `variables` of a sparse matrix are made dense. Its zeros are values, not missing entries.
        `exposure`, `weights` and `cluster` name columns of `obs`. Raw counts without an `exposure` get their depth, as
        by `with_depth`, from the totals over all genes, chosen or not.

        Example:
            >>> from anndata import AnnData
            >>> rows = data.to_frame().reset_index(drop=True).rename(index=str)
            >>> adata = AnnData(rows[list(data.variables)], obs=rows[["study"]])
            >>> bifax.Studies.from_anndata(adata, study="study").names
            ('study1', 'study2', 'study3', 'study4')
        """
        roles = {"exposure": exposure, "weights": weights, "cluster": cluster}
        described, wanted = _columns_to_read(covariates, roles, variables)
        flat = annotated.flatten_anndata(adata, study, described, layer, wanted, views)
        return cls._from_flattened(flat, covariates, join=join, missing=missing, **roles)

    @classmethod
    def from_mudata(
        cls,
        mdata: Any,
        study: str,
        covariates: Names = None,
        *,
        layer: str | Mapping[str, str] | None = None,
        variables: Names = None,
        join: Join = None,
        exposure: str | None = None,
        weights: str | None = None,
        missing: Missing = None,
        cluster: str | None = None,
    ) -> "Studies":
        """Build from a MuData object, as `from_anndata` does. Each modality is a view.

        Variables are named as in "rna:CD4". A row that a modality lacks has missing values there. `layer` is one for
        all modalities, or a dict by modality. A column of `obs` may be the object's own, or that of its modalities.

        Example:
            >>> from anndata import AnnData
            >>> from mudata import MuData
            >>> rows = data.to_frame().reset_index(drop=True).rename(index=str)
            >>> mdata = MuData({"rna": AnnData(rows.iloc[:, 1:31]), "protein": AnnData(rows.iloc[:, 31:])})
            >>> mdata.obs["study"] = rows["study"]
            >>> bifax.Studies.from_mudata(mdata, study="study").views["protein"][:2]
            ('protein:v31', 'protein:v32')
        """
        roles = {"exposure": exposure, "weights": weights, "cluster": cluster}
        described, wanted = _columns_to_read(covariates, roles, variables)
        flat = annotated.flatten_mudata(mdata, study, described, layer, wanted)
        return cls._from_flattened(flat, covariates, join=join, missing=missing, **roles)

    @classmethod
    def _from_flattened(cls, flat: annotated.Flattened, covariates: Names, **options: Any) -> "Studies":
        views = restrict_views(flat.views, flat.variables) or None
        data = cls.from_frame(flat.frame, flat.study, covariates, variables=flat.variables, views=views, **options)
        if flat.depth.empty or data.exposure is not None:
            return data
        return replace(data, depth=flat.depth.set_axis(data.rows))

    @classmethod
    def from_covariances(
        cls,
        covariances: Mapping[Any, Any] | Sequence[Any],
        sizes: Mapping[Any, int] | Sequence[int],
        *,
        means: Mapping[Any, Any] | Sequence[Any] | None = None,
        variables: Names = None,
    ) -> "Studies":
        """Build from each study's sample covariance (divisor N - 1, as in `np.cov`) and number of rows.

        The posterior is the one that the rows would give. `means` matters only for scoring new rows,
        and is zero by default.

        Example:
            >>> matrices = {"north": np.eye(3) + 0.5, "south": np.eye(3) + 0.2}
            >>> bifax.Studies.from_covariances(matrices, sizes={"north": 200, "south": 150}).sizes.tolist()
            [200, 150]
        """
        names, chosen, summaries = sources.covariance_moments(covariances, sizes, means, variables)
        values = np.empty((0, len(chosen)))
        labels = np.empty(0, int)
        return cls(names, chosen, values, labels, pd.Index([]), pd.DataFrame(), {}, summaries=summaries)

    @classmethod
    def from_dask(
        cls, frame: Any, study: str, covariates: Names = None, *, variables: Names = None, cluster: str | None = None
    ) -> "Studies":
        """Summarise a Dask DataFrame one partition at a time. Only incomplete rows are kept in memory.

        Clusters cannot be summarised, so with `cluster` all rows are read into memory.

        Example:
            >>> import dask.dataframe as dd
            >>> frame = dd.from_pandas(data.to_frame().reset_index(drop=True), npartitions=3)
            >>> bifax.Studies.from_dask(frame, study="study").sizes.tolist()
            [100, 100, 100, 100]
        """
        if cluster is not None:
            return cls.from_frame(frame.compute(), study, covariates, variables=variables, cluster=cluster)
        contents = partitions.summarise_dask(frame, study, columns.as_names(covariates), variables)
        return cls(**contents._asdict())._joined(None)

    @classmethod
    def from_parquet(
        cls,
        path: str | os.PathLike,
        study: str,
        covariates: Names = None,
        *,
        variables: Names = None,
        cluster: str | None = None,
    ) -> "Studies":
        """Summarise a Parquet file or folder larger than memory. Only incomplete rows are kept in memory.

        Clusters cannot be summarised, so with `cluster` all rows are read into memory.

        Example:
            >>> data.to_frame().to_parquet("rows.parquet")
            >>> bifax.Studies.from_parquet("rows.parquet", study="study").sizes.tolist()
            [100, 100, 100, 100]
        """
        if cluster is not None:
            rows = parquet.load_parquet(path, [study, cluster])
            return cls.from_frame(rows, study, covariates, variables=variables, cluster=cluster)
        contents = partitions.summarise_parquet(path, study, columns.as_names(covariates), variables)
        return cls(**contents._asdict())._joined(None)
