from pathlib import Path

import xarray as xr

import sarflow as sf


def test_the_list_has_systems_and_data_sets_and_warns_of_broken_ones(run, monkeypatch):
    Path("mine.yaml").write_text("systems:\n  good: {base: forward-w, summary: '[bold]mine'}\n  bad: {prf: 1}\n")
    monkeypatch.setenv("SARFLOW_CATALOG", "mine.yaml")
    result = run("catalog")
    assert result.status == 0
    assert all(word in result.out for word in ("airborne-x", "gotcha", "[bold]mine"))
    assert result.err.count("\n") == 1
    assert "'bad' in" in result.err


def test_a_shown_system_is_a_file_that_simulates_the_same(run):
    Path("mine.yaml").write_text(run("catalog", "forward-w").out)
    xr.testing.assert_identical(*(sf.simulate([(300, 0, 0)], system) for system in ("mine.yaml", "forward-w")))


def test_a_data_set_shows_its_credit_and_licence(run):
    assert all(word in run("catalog", "arc-77ghz-10").out for word in ("CDOrtona", "Apache-2.0", "Prova_Esterna_10"))


def test_wrong_names_are_refused(refused):
    assert "Did you mean 'gotcha'" in refused("catalog", "gotha")
    assert "is a system" in refused("catalog", "airborne-x", "--fetch")
    assert "needs the name" in refused("catalog", "--fetch")
