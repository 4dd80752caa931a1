import json

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from eegcohort.core.catalog import TEN_TWENTY, channel_table
from eegcohort_dashboard.view.markup import figure_json, table_json, thinning_note
from eegcohort_dashboard.widgets.people import MOST_POINTS, people_scatter
from eegcohort_dashboard.widgets.scalp import topomap_grid


def test_a_figure_keeps_only_the_plain_tags_of_a_template():
    trace = go.Scatter(name="<b>a\nb", customdata=np.array([["<i>"]]), hovertemplate='<b>%{x}</b><a href="#">')
    [sent] = json.loads(figure_json(go.Figure([trace])))["data"]
    assert sent["name"] == "&lt;b&gt;a<br>b"
    assert sent["customdata"] == [["&lt;i&gt;"]]
    assert sent["hovertemplate"] == '<b>%{x}</b>&lt;a href="#">'


def test_a_table_is_valid_json_whatever_it_holds():
    rows = pd.DataFrame({"x": [np.nan, np.inf], "day": pd.to_datetime(["2020-01-02", None])}, index=["a", "b"])
    assert json.loads(table_json(rows, with_recordings=True)) == {
        "headers": ["x", "day"],
        "rows": [[None, "2020-01-02"], ["∞", None]],
        "recordings": ["a", "b"],
    }


def test_a_big_cloud_is_thinned_without_losing_its_outlier():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"x": rng.normal(size=20_000), "y": rng.normal(size=20_000), "site": "A"})
    people.loc[7, "y"] = 9
    figure = people_scatter(people.assign(recording_id=people.index.astype(str)), "x", "y", {}, "x", "y")
    assert len(figure.data[0].y) == MOST_POINTS
    assert figure.data[0].y.max() == 9
    assert thinning_note(figure).startswith("2,000 of 20,000 points")


def test_a_topomap_knows_whether_part_of_the_head_is_blank():
    channels, values = channel_table(pd.Series(TEN_TWENTY)), pd.DataFrame({"power": range(19)}, list(TEN_TWENTY))
    assert not topomap_grid(values, channels).layout.meta["blank"]
    assert topomap_grid(values.drop(["C3", "Cz", "C4", "Pz"]), channels).layout.meta["blank"]
