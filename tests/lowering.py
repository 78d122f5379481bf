"""Reads the program that a function would run on a GPU, which needs no GPU."""

import re

import jax


def cuda_module(function, *arguments):
    """The StableHLO text of the function's CUDA lowering."""
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    return exported.mlir_module()


def rounded_products(module, dtypes=("f32",)):
    """The source lines of products that a GPU would round to TensorFloat-32.

    Add "f64" to `dtypes` to find those that would be rounded if the inputs were float32.
    """
    locations = dict(re.findall(r"^(#loc\d*) = (.*)$", module, re.MULTILINE))

    def source_lines(text):
        yield from re.findall(r'"([^"]+\.py)":(\d+)', text)
        for name in re.findall(r"#loc\d*", text):
            yield from source_lines(locations[name])

    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", module)
    return [
        ":".join(next(source_lines(product), [product]))
        for product in products
        if product.count("HIGHEST") < 2 and any(f"{dtype}>" in product for dtype in dtypes)
    ]
