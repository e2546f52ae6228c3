"""What keeps the records and training features in users' folders usable after an upgrade.

The first release keyed them by hashes of its source files. Those hashes stand here as constants, so that the keys stay
as they were while the files change. Never edit them: when a decoder's outputs change, raise its `version`.
"""

FILES = {
    "harness_decoders.adablock": "3118da5245ed12fe2d4f",
    "harness_decoders.dsb": "be9e5eba3181174be635",
    "harness_decoders.eb_decode": "fffcca2624c59bba582d",
    "harness_decoders.entropy_bound": "b144dfdf05d9d8f32749",
    "harness_decoders.fast_dllm": "71487381f0c3d6aca64d",
    "harness_decoders.klass": "81e634c7744eca28d908",
    "harness_decoders.learn2pd": "f1a08e3401b5ea86d7c7",
    "harness_decoders.routers.classifier": "4b2265097dbebdca86d5",
    "harness_decoders.routers.features": "f75134e8fcdbcaf1e440",
    "harness_decoders.routers.files": "4daf4247e633a1cd95eb",
    "harness_decoders.routers.fitting": "3a74722521bb86ea1562",
    "harness_decoders.routers.layouts": "27784e0ab39e1bd39b7b",
    "harness_decoders.routers.networks": "48ef73b67a67d421b2c2",
    "harness_decoders.routers.prompts": "93948caf8f4128a83607",
    "harness_decoders.routers.recipes": "985e8e8ada48e85de7cb",
    "harness_decoders.routers.routed": "442e8ae3feae03fc9d6a",
    "harness_decoders.routers.scorers": "0ea4946e0f3431062475",
    "harness_decoders.routers.slot": "2b03c99134897e875be6",
    "harness_decoders.routers.store": "1bff1cdadf4f9a2bb44a",
    "harness_decoders.routers.traces": "39793be8dbafcf47b5b4",
    "harness_decoders.routers.train_lbs": "42ce01d0434636186641",
    "harness_decoders.routers.train_learn2pd": "8473507b54389303a462",
    "harness_decoders.routers.train_lps": "4ddcf1c248b70285aaf0",
    "harness_decoders.vanilla": "8c343dfc9ae1807abe56",
    "harness._api.policies": "30a87b75274e300f22b9",
    "harness._api.loop": "465006e2bac1859601b4",
}

_ROUTERS = "classifier features files fitting layouts networks prompts recipes routed scorers slot store traces"
_IMPORTED = {
    "vanilla": [],
    "fast_dllm": ["vanilla"],
    "adablock": ["fast_dllm", "vanilla"],
    "dsb": ["fast_dllm", "vanilla"],
    "klass": ["vanilla"],
    "entropy_bound": ["vanilla"],
    "learn2pd": [f"routers.{name}" for name in f"{_ROUTERS} train_learn2pd".split()],
    "eb_decode": ["fast_dllm", "vanilla", *(f"routers.{name}" for name in f"{_ROUTERS} train_lbs train_lps".split())],
}

HARNESS_RELEASED = {
    f"harness_decoders.{module}": [FILES[f"harness_decoders.{name}"] for name in (module, *imported)]
    for module, imported in _IMPORTED.items()
}
