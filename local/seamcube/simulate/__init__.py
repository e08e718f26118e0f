"""Simulated observations with a known truth, for the demo, the notebooks and tests.

They look like real data, but errors measured on them say little about errors on real data.
"""

from seamcube.simulate.scenes import FusionScene, Scene, fusion_scene, scene

__all__ = ["FusionScene", "Scene", "fusion_scene", "scene"]
