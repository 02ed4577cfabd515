"""Model-agnostic search in the tail of a distribution, after CONRAD (arXiv:2404.07258)."""

import lazy_loader

# __init__.pyi lists the public names. Each is imported on first use, so `conrad` starts without coffea or torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
