import shutil
import warnings

import numpy as np
import pytest
from sklearn.covariance import ledoit_wolf
from sklearn.metrics import jaccard_score

from tests.helpers import assert_near
from torchriem import SPDNetClassifier
from torchriem.data import DynamicEarthNet, _limits, cube_covariances, load, mean_iou

pytestmark = pytest.mark.integration


def test_an_item_is_its_windows_ledoit_wolf_covariance(earth):
    root, cubes = earth
    images = DynamicEarthNet(root)
    assert len(images) == 4 * 5 * 8
    x, label = images[40 + 2 * 8 + 6]
    pixels = cubes["1001_2000_13"][..., 14:31, 42:59].reshape(112, -1)
    assert_near(x, ledoit_wolf(pixels.T.astype(float))[0], 1e-5)
    assert (label, images[0][1], images[1][1], images[-1][1]) == (5, -1, 2, -1)


@pytest.mark.parametrize("mapped", [False, True])
def test_load_samples_labelled_windows_by_area(earth, mapped, monkeypatch):
    root, cubes = earth
    if mapped:
        monkeypatch.setattr(_limits, "MAPPED_FROM_BYTES", 100)
    data = load(root, dynamic_earth_net={"samples_per_scene": 10})
    assert data.X.shape == (30, 112, 112) and len(set(data.groups)) == 3
    for index in (0, 17):
        area, _, row, column = data.names[index].split("/")
        assert_near(data.X[index], cube_covariances(cubes[area])[int(row), int(column)], 1e-5)
        assert data.classes[data.y[index]] == ("water" if 7 * int(column) + 8 >= 33 else "forest")


def test_published_splits_and_damaged_files(earth, tmp_path):
    root = shutil.copytree(earth[0], tmp_path / "copy")
    (root / "dynnet_training_splits").mkdir()
    for name, area in (("train", 1000), ("val", 1002)):
        line = f"/planet/10N/5E-9N/{area}_2000_13/PF-SR /labels/x.tif 2018-03\n"
        (root / "dynnet_training_splits" / f"{name}.txt").write_text(line)
    data = load(root)
    assert set(zip(data.groups, data.split, strict=True)) == {
        ("1000_2000_13", "train"),
        ("1002_2000_13", "val"),
    }
    image = next(root.glob("**/1002*/PF-SR/*-09.tif"))
    image.write_bytes(image.read_bytes()[:9000])
    with pytest.raises(ValueError, match="2018-03-09.tif is truncated"):
        load(root)
    image.unlink()
    with pytest.raises(ValueError, match="has 27 days of 2018-03"):
        load(root)


def test_mean_iou_agrees_with_scikit_learn():
    truth, predicted = np.random.default_rng(0).integers(0, 7, (2, 500))
    expected = jaccard_score(truth, predicted, labels=range(6), average="macro")
    assert mean_iou(np.r_[truth, -1], np.r_[predicted, 0]) == pytest.approx(expected)


def test_a_real_sentinel_cube(real_data):
    arrays = np.load(real_data("slovenia_s2_cube"))
    x = cube_covariances(arrays["X"][~arrays["cloudy"]], window=7, stride=3)
    labels = arrays["y"][3::3, 3::3][: len(x), : x.shape[1]]
    top = np.arange(len(x))[:, None] < 15
    train, test = (labels > 0) & top, (labels > 0) & (np.arange(len(x))[:, None] > 16)
    model = SPDNetClassifier(epochs=20, random_state=0).fit(x[train], labels[train])
    commonest = np.bincount(labels[test]).max() / test.sum()
    assert model.score(x[test], labels[test]) > commonest + 0.05


@pytest.mark.parametrize(("fill", "dtype"), [(-9999, "int16"), (np.nan, "float32")])
def test_windows_that_touch_a_gap_are_skipped(tmp_path, fill, dtype):
    rasterio = pytest.importorskip("rasterio")
    image = np.random.default_rng(0).normal(1500, 50, (4, 20, 30)).astype(dtype)
    image[1, 3, 12] = fill
    (folder := tmp_path / "A" / "PF-SR").mkdir(parents=True)
    layout = {
        "driver": "GTiff",
        "count": 4,
        "height": 20,
        "width": 30,
        "dtype": dtype,
        "nodata": fill,
    }
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(folder / "2018-01-01.tif", "w", **layout) as file,
    ):
        file.write(image)
    data = DynamicEarthNet(tmp_path, days=1, window=10, stride=10).load(labelled=False)
    assert len(data) == 5 and "A/2018-01/0/1" not in data.names and "dropped 1" in data.notes[0]
