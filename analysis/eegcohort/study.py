"""A store as data frames and figures."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, Self

import pandas as pd
from rich.console import Console

from eegcohort.core.errors import SettingsError, StoreError
from eegcohort.core.notes import is_warning
from eegcohort.parallel.runner import BuildProgress, Runner
from eegcohort.pipeline.run import PathName, as_path, as_text
from eegcohort.store.queries import VALUES, value_matrices
from eegcohort.store.reader import Store

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


def open_store(path: PathName, condition: str | None = None) -> "StudyStore":
    """Open a store, read-only.

    Parameters
    ----------
    path : path
        A store that `build`, `score` or ``eegcohort export --anonymous`` wrote, in this or an earlier version.
    condition : {"eyes-closed", "eyes-open"}, optional
        The condition to read. By default, that of the store's default schema.

    Returns
    -------
    StudyStore
        Use it in a ``with`` block, or close it when done. It keeps showing this build if the file is rebuilt.

    Raises
    ------
    EegCohortError
        If the file is missing, damaged, no store, from a newer eegcohort, or without that condition.

    Examples
    --------
    >>> with eegcohort.open_store("study.duckdb") as study:
    ...     study.recordings["subject_group"].value_counts().to_dict()
    {'control': 80, 'patient': 40}
    """
    return StudyStore(Store(as_path(path, "path"), condition))


class StudyStore:
    """An open store, from `open_store`."""

    def __init__(self, store: Store) -> None:
        self._opened: Store | None = store
        self._path = store.path

    @property
    def condition(self) -> str:
        """The condition that was opened."""
        return self._store.condition

    @property
    def conditions(self) -> tuple[str, ...]:
        """The conditions that the store holds, the default one first."""
        return self._store.conditions

    @property
    def recordings(self) -> pd.DataFrame:
        """The table ``recordings``: a row for every recording found, with its person, and why it was left out."""
        return self._store.table("recordings")

    @property
    def features(self) -> pd.DataFrame:
        """The table ``features``: a row for every feature, with its measure, band, channel and unit."""
        return self._store.table("features")

    def values(
        self,
        kind: Literal["raw", "harmonized", "centile", "z"] = "harmonized",
        *,
        excluded: bool = False,
        condition: str | None = None,
    ) -> pd.DataFrame:
        """Every feature's values.

        Parameters
        ----------
        kind : {"harmonized", "raw", "centile", "z"}
            With the site effect removed, as measured, or under the normative model.
        excluded : bool
            Also give the recordings that quality control left out.
        condition : {"eyes-closed", "eyes-open"}, optional
            By default, the one that was opened.

        Returns
        -------
        DataFrame
            A row a recording, indexed by ``recording_id``, and a column a feature. A missing value is NaN.

        Raises
        ------
        EegCohortError
            If centiles or z are asked of a store without norms.

        Examples
        --------
        >>> with eegcohort.open_store("study.duckdb") as study:
        ...     study.values("z").shape
        (120, 3)
        """
        if kind not in VALUES:
            raise SettingsError(f"values: there is no kind {kind!r}. Choose from {', '.join(VALUES)}.")
        store = self._store.on(condition)
        if kind in ("centile", "z") and not (norms := store.stage("norms")).done:
            raise StoreError(f"{self._path} has no {kind} values, as no norms were fitted. {norms.reason}")
        recordings = store.table("recordings", ["recording_id"], **{} if excluded else {"status": "included"})
        rows, columns = pd.Index(recordings["recording_id"]), pd.Index(store.table("features")["feature"])
        return pd.DataFrame(value_matrices(store, list(rows), list(columns), [kind])[kind], rows, columns)

    def compare(
        self,
        a: str = "",
        b: str = "",
        *,
        within: tuple[str | int, str | int] | None = None,
        adjust: str | Sequence[str] = (),
        clusters: bool = False,
        condition: str | None = None,
    ) -> pd.DataFrame:
        """Compare two groups, adjusted for site, age and sex, or two visits or conditions, as ``eegcohort compare``.

        Parameters
        ----------
        a, b : str
            Filters written as in links, such as ``"group=patient&age=20-60"``. An empty one means everyone else.
        within : pair of str, optional
            Two visits, by label or number, or two conditions, such as ``("post", "pre")``. The first minus the second
            is tested within the people of ``a``, or within everyone. With ``b`` too, the groups' changes are compared.
        adjust : sequence of str
            The lab's own variables to adjust for.
        clusters : bool
            Add a cluster permutation test over channels, as the columns ``cluster`` and ``cluster_p``.
        condition : {"eyes-closed", "eyes-open"}, optional
            By default, the one that was opened.

        Returns
        -------
        DataFrame
            A row a feature, the clearest first: the ``difference`` of A from B, in z where groups have norms, its 95%
            interval ``low`` to ``high``, ``p`` and ``q``. Where 0 means that there is no value, a feature has a row for
            each ``part``: its size and its presence. Its ``attrs`` hold the ``finding``, the ``notes`` and the
            ``method`` in words. A note that can change the conclusion is also given as a warning.

        Raises
        ------
        EegCohortError
            If a filter, visit or variable does not apply to the store, or a group is too small.

        Examples
        --------
        >>> with eegcohort.open_store("study.duckdb") as study:
        ...     table = study.compare("group=patient", "group=control")
        >>> table.loc[table["q"] < 0.05, "feature"].tolist()
        ['alpha_peak_O1']
        """
        from eegcohort.comparison.groups import compare

        a, b = as_text(a, "a", "group=patient"), as_text(b, "b", "group=control")
        result = compare(self._store.on(condition), a, b, within=within, adjust=adjust, clusters=clusters)
        return _annotated(result.table, result.notes, finding=result.finding, method=result.method)

    def model(
        self,
        formula: str,
        term: str,
        where: str = "",
        *,
        at: Mapping[str, str] | None = None,
        scale: Literal["auto", "raw", "log", "ranks"] = "auto",
        table: Literal["test", "contrasts", "means"] = "test",
        condition: str | None = None,
    ) -> pd.DataFrame:
        """Test one term of a linear or mixed model in every feature, adjusted for site, as ``eegcohort model``.

        Parameters
        ----------
        formula : str
            Names joined by ``+``, ``*`` and ``:``, such as ``"group * visit + age"``. A name is ``group``, ``age``,
            ``sex``, ``site``, ``visit``, ``condition``, ``run``, one of the lab's variables, or a feature. Add
            ``baseline`` to adjust for the first visit.
        term : str
            The term to test, such as ``"group:visit"``.
        where : str, optional
            A filter written as in links, such as ``"group=patient"``.
        at : mapping, optional
            Levels at which to test the term, such as ``{"visit": "week8"}``. Other categories are averaged over.
        scale : {"auto", "raw", "log", "ranks"}
            Chosen for each feature, or fixed for all.
        table : {"test", "contrasts", "means"}
            The term's omnibus test, its pairwise contrasts, or its marginal means.
        condition : {"eyes-closed", "eyes-open"}, optional
            By default, the one that was opened. A formula with ``condition`` uses both.

        Returns
        -------
        DataFrame
            For the test, a row a feature, the clearest first: the F ``statistic`` on ``df`` and ``df_error`` degrees of
            freedom, ``p`` and ``q``. A term of one degree of freedom has its ``estimate`` in the feature's unit, with
            the 95% interval ``low`` to ``high``, and likewise ``db``, ``z`` and ``g``. Contrasts have the same for each
            ``contrast``, with ``p_holm``; means have ``mean``, ``low`` and ``high`` for each level. Its ``attrs`` hold
            the ``finding``, the whole ``formula``, the ``notes`` and the ``method``. A note that can change the
            conclusion is also given as a warning.

        Raises
        ------
        EegCohortError
            If the formula cannot be read, a name does not apply to the store, or the people do not determine the term.

        Examples
        --------
        >>> with eegcohort.open_store("study.duckdb") as study:
        ...     table = study.model("group + age", "group")
        >>> table.loc[table["q"] < 0.05, "feature"].tolist()
        ['alpha_peak_O1']
        """
        from eegcohort.comparison.model import fit_model, model_table

        formula, term = as_text(formula, "formula", "group * visit + age"), as_text(term, "term", "group:visit")
        store, where = self._store.on(condition), as_text(where, "where", "group=patient")
        result = fit_model(store, formula, term, where, at=at, scale=scale)
        words = {"finding": result.finding, "formula": result.design.formula, "method": result.method}
        return _annotated(model_table(store, result, table), result.notes, **words)

    def hypotheses(self) -> pd.DataFrame:
        """Test the outcomes that the settings name under ``[[hypotheses]]``, as ``eegcohort hypotheses``.

        Returns
        -------
        DataFrame
            A row each, in their order: the ``estimate`` of the ``contrast`` in its ``unit``, with the 95% interval
            ``low`` to ``high``; ``p``, one-sided where there is a ``direction``; ``p_holm``, corrected among them;
            ``p_equivalent``, corrected among those with a ``bound``; any ``caution``; and the ``result`` in words.

        Examples
        --------
        >>> with eegcohort.open_store("study.duckdb") as study:
        ...     study.hypotheses()["result"].tolist()
        []
        """
        from eegcohort.comparison.hypotheses import stated_hypotheses

        return stated_hypotheses(self._store)

    def classify(
        self,
        a: str,
        b: str = "",
        *,
        table: Literal["models", "roc", "calibration", "features"] = "models",
        condition: str | None = None,
    ) -> pd.DataFrame:
        """How well EEG tells two groups apart in held-out people, and what it adds, as ``eegcohort classify``.

        Parameters
        ----------
        a, b : str
            Filters written as in links, such as ``"group=patient"``. An empty one means everyone else.
        table : {"models", "roc", "calibration", "features"}
            Each model's scores, its ROC curve or its calibration; or the features that carry the score of EEG.
        condition : {"eyes-closed", "eyes-open"}, optional
            By default, the one that was opened.

        Returns
        -------
        DataFrame
            By default, a row for each ``model``: ``combined``, which is EEG on top of the rest; ``eeg``;
            ``demographics``; ``acquisition``; the last two together; and, with several sites, EEG at unseen ones. Each
            has its ``auc``, with the 95% interval ``low`` to ``high``, a permutation ``p``, the ``sensitivity`` for
            group A, the ``specificity`` and the ``brier`` score. The first has what EEG adds to the AUC, as ``gain``,
            ``gain_low`` and ``gain_high``. Its ``attrs`` hold the ``finding``, the ``notes`` and the ``method``. A note
            that can change the conclusion is also given as a warning.

        Raises
        ------
        EegCohortError
            If a filter does not apply to the store, or a group has fewer than ten people.

        Examples
        --------
        >>> with eegcohort.open_store("study.duckdb") as study:
        ...     models = study.classify("group=patient", "group=control").set_index("model")
        >>> bool(models.loc["eeg", "low"] > 0.5)
        True
        """
        from eegcohort.comparison.classifier import classify

        if table not in ("models", "roc", "calibration", "features"):
            raise SettingsError(
                f"classify: there is no table {table!r}. Choose from models, roc, calibration, features."
            )
        a, b = as_text(a, "a", "group=patient"), as_text(b, "b", "group=control")
        result = classify(self._store.on(condition), a, b, show_progress=True)
        rows = result.table if table == "models" else getattr(result, table)
        return _annotated(rows, result.notes, finding=result.finding, method=result.method)

    def predict(self, score: str, features: str | Sequence[str] = (), *, condition: str | None = None) -> pd.DataFrame:
        """How well EEG predicts one of the lab's numbers in held-out people, by the ``attention`` stage's method.

        Parameters
        ----------
        score : str
            Any numeric variable of the store, whether or not the build predicted it.
        features : str or list of str, optional
            Families or measures, such as ``"aperiodic"``. By default, connectivity, or else every feature.
        condition : {"eyes-closed", "eyes-open"}, optional
            By default, the one that was opened.

        Returns
        -------
        DataFrame
            A row for each ``model`` and ``feature_set``, with ``r`` and its 95% interval ``low`` to ``high``. Its
            ``attrs`` hold the ``notes``, the R² that EEG adds to age, sex and site, ``added_r2``, and its ``p``.

        Raises
        ------
        EegCohortError
            If the store has no such number or features, or too few people have them.

        Examples
        --------
        >>> with eegcohort.open_store("study.duckdb") as study:
        ...     study.predict("memory", "aperiodic")["feature_set"].iloc[0]
        'aperiodic_centiles'
        """
        from eegcohort.prediction.on_store import predict_score

        store, names = self._store.on(condition), [features] if isinstance(features, str) else features
        with BuildProgress(Console(stderr=True)) as progress:
            result = predict_score(store, as_text(score, "score", "memory"), names, Runner(progress=progress))
        table = result.tables["model_scores"].query("metric == 'r'").rename(columns={"value": "r"})
        table = _annotated(table[["model", "feature_set", "r", "low", "high"]].reset_index(drop=True), result.notes)
        table.attrs |= result.tables["attention_targets"].iloc[0][["added_r2", "p"]].to_dict()
        return table

    def associate(
        self,
        x: str,
        y: str,
        where: str = "",
        *,
        values: Literal["raw", "harmonized", "z"] = "raw",
        covariates: Sequence[str] = ("site", "age", "sex"),
        condition: str | None = None,
    ) -> pd.DataFrame:
        """The adjusted association of two quantities, counting each person once, as the Explore page gives it.

        Parameters
        ----------
        x, y : str
            A feature, ``"age"``, ``"sex"``, ``"site"``, ``"group"`` or ``"var.NAME"``.
        where : str, optional
            A filter written as in links, such as ``"group=patient"``.
        values : {"raw", "harmonized", "z"}
            Which values of a feature.
        covariates : list of str
            What to adjust for, named as ``x`` is.
        condition : {"eyes-closed", "eyes-open"}, optional
            By default, the one that was opened.

        Returns
        -------
        DataFrame
            The ``statistic``, its ``estimate``, its 95% interval ``low`` to ``high``, ``p`` and ``n``. A category has a
            row for each level against its first, and a two-part feature one for each ``part``, with its ``scale``. Its
            ``attrs`` hold the ``finding`` and the ``notes``. A note that can change the conclusion is also given as
            a warning.

        Raises
        ------
        EegCohortError
            If a name or the filter does not apply to the store.

        Examples
        --------
        >>> with eegcohort.open_store("study.duckdb") as study:
        ...     study.associate("group", "alpha_peak_O1")["statistic"].tolist()
        ['patient − control']
        """
        from eegcohort.comparison.association import associate

        if values not in ("raw", "harmonized", "z"):
            raise SettingsError(f"associate: there are no values {values!r}. Choose from raw, harmonized, z.")
        x, y, where = as_text(x, "x", "age"), as_text(y, "y", "alpha_peak_O1"), as_text(where, "where", "group=patient")
        result = associate(self._store.on(condition), x, y, where, values, () if covariates is None else covariates)
        return _annotated(result.table, result.notes, finding=result.finding)

    def figure(self, link: str, name: str | None = None, *, condition: str | None = None) -> "Figure":
        """A figure of the dashboard.

        Parameters
        ----------
        link : str
            A link copied from the dashboard, or its end, such as ``"lifespan?feature=alpha_peak_O1&sex=F"``.
        name : str, optional
            The name under which another of the page's figures downloads. By default, the page's main figure.
        condition : {"eyes-closed", "eyes-open"}, optional
            It overrules the link's. Where neither gives one, it is the one that was opened.

        Returns
        -------
        plotly.graph_objects.Figure

        Raises
        ------
        EegCohortError
            If a part of the link does not apply to this store, or the page has no such figure.

        Examples
        --------
        >>> with eegcohort.open_store("study.duckdb") as study:
        ...     figure = study.figure("lifespan?feature=alpha_peak_O1")
        >>> figure.write_html("alpha.html", config={"showSendToCloud": False})
        """
        from eegcohort_dashboard.output.figures import page_figure

        return page_figure(self._store, as_text(link, "link", "lifespan?sex=F"), name, condition)

    def close(self) -> None:
        """Release the file."""
        if self._opened:
            self._opened.close()
        self._opened = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        size = f"{len(self.recordings):,} recordings, {len(self.features):,} features" if self._opened else "closed"
        return f"<StudyStore {self._path.name}: {size}>"

    @property
    def _store(self) -> Store:
        if self._opened is None:
            raise StoreError(f"{self._path} was closed. Read it inside the with block, or open it again.")
        return self._opened


def _annotated(table: pd.DataFrame, notes: Sequence[str], **words: str) -> pd.DataFrame:
    """``table`` with its words in ``attrs``. A note that can change the conclusion is also given as a warning."""
    for note in notes:
        if is_warning(note):
            warnings.warn(str(note), stacklevel=3)
    table.attrs = {**words, "notes": list(map(str, notes))}
    return table
