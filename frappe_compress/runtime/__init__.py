"""Running and timing a module in eager torch, in onnxruntime, and in onnxruntime's int8.

Private: the public names are in ``frappe_compress``.
"""
