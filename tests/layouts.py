"""Small data sets, written in the layouts that users bring."""

import numpy as np
import pytest
import scipy.io


def signals(labels, n=4, length=60, seed=0):
    """Class k is loud in channel k."""
    x = np.random.default_rng(seed).standard_normal((len(labels), n, length))
    x[np.arange(len(labels)), np.asarray(labels) % n] *= 3
    return x


def covariances(labels, n=4, length=60, seed=0):
    x = signals(labels, n, length, seed)
    return x @ x.swapaxes(1, 2) / length


def write_npz(path, count=90, scale=1.0, names=None, **extra):
    y = np.arange(count) % 3
    arrays = {"X": scale * covariances(y), "y": y if names is None else np.array(names)[y]}
    np.savez(path, **(arrays | {"groups": np.arange(count) * 6 // count} | extra))
    return path


def write_v73(path, **variables):
    """As MATLAB writes it: HDF5 behind a 512-byte header, with all axes reversed."""
    h5py = pytest.importorskip("h5py")

    def put(group, name, value):
        if isinstance(value, dict):
            inner = group.create_group(name)
            return [put(inner, *item) for item in value.items()]
        if isinstance(value, list):
            cells = [
                put(group.file.require_group("#refs#"), f"{name}{k}", v)
                for k, v in enumerate(value)
            ]
            node = group.create_dataset(name, data=[[c.ref for c in cells]], dtype=h5py.ref_dtype)
            kind = "cell"
        elif isinstance(value, str):
            node = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2"))
            kind = "char"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for item in variables.items():
            put(file, *item)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_brooks(root, samples, labels):
    root.mkdir(parents=True)
    for index, (sample, label) in enumerate(zip(samples, labels, strict=True)):
        np.save(root / f"{index}_{100 + index}_{label}.npy", sample)


def write_huang(root, samples, labels):
    for index, (sample, label) in enumerate(zip(samples, labels, strict=True)):
        (root / str(label)).mkdir(parents=True, exist_ok=True)
        scipy.io.savemat(root / str(label) / f"clip{index}.mat", {"Y1": sample})


def radar_signals(labels, length=400):
    random = np.random.default_rng(0)
    noise = random.standard_normal((len(labels), length, 2)) @ [1, 1j]
    return noise + 2 * np.exp(0.7j * (1 + np.asarray(labels))[:, None] * np.arange(length))


def write_geotiff(path, image):
    rasterio = pytest.importorskip("rasterio")
    path.parent.mkdir(parents=True, exist_ok=True)
    bands, height, width = image.shape
    place = rasterio.Affine(3, 0, 0, 0, -3, 0)
    with rasterio.open(
        path, "w", "GTiff", width, height, bands, transform=place, dtype=image.dtype
    ) as file:
        file.write(image)


def write_dynamic_earth_net(root, areas=3, size=(45, 66), days=28):
    """Forest on the left and water on the right; the last area has no labels."""
    random, cubes = np.random.default_rng(0), {}
    water = np.arange(size[1]) >= size[1] // 2
    for number in range(areas + 1):
        area, zone = f"{1000 + number}_2000_13", "10N"
        spread = np.where(water, np.array([20, 20, 20, 200])[:, None], 60)[:, None, :]
        cubes[area] = (1000 + spread * random.standard_normal((days, 4, *size))).astype("int16")
        for day, image in enumerate(cubes[area], 1):
            write_geotiff(
                root / "planet" / zone / "5E-9N" / area / "PF-SR" / f"2018-03-{day:02}.tif", image
            )
        if number < areas:
            one_hot = np.zeros((7, *size), "uint8")
            one_hot[2][:, ~water] = one_hot[5][:, water] = 255
            one_hot[:, 8, 8] = 0
            folder = (
                root
                / "labels"
                / f"{area}_{zone}"
                / ("Labels" if number % 2 else "")
                / "Raster"
                / "name"
            )
            file = folder / ("name-2018_03_01.tif" if number % 2 else "name-2018-03-01.tif")
            write_geotiff(file, one_hot)
            file.with_suffix(".tif.aux.xml").write_text("<PAMDataset/>")
    return cubes


def rhythms(labels, length=64, seed=0):
    """Trials at 64 Hz whose classes have one covariance, and differ in a tone's frequency."""
    random, labels = np.random.default_rng(seed), np.asarray(labels)
    phases = (
        random.uniform(0, 7, (len(labels), 1))
        + np.outer(8 + 6 * labels, np.arange(length)) * np.pi / 32
    )
    return (
        random.standard_normal((len(labels), 3, length))
        + np.array([[2], [1], [0]]) * np.sin(phases)[:, None]
    )


def evoked(labels, length=32, seed=0):
    """Trials whose classes have one spectrum, and differ in a wave's sign."""
    wave = np.outer(2 * np.asarray(labels) - 1, np.sin(np.linspace(0, 2 * np.pi, length)))
    noise = np.random.default_rng(seed).standard_normal((len(wave), 3, length))
    return noise + np.array([[1], [0.5], [0]]) * wave[:, None]
