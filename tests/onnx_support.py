"""Builds small ONNX models, and runs them in ONNX Runtime."""

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import helper

import cse_compiler as cc


def model_of(nodes, x_shape, dtype=np.float32, opset=21, functions=(), **constants):
    x = helper.make_tensor_value_info("x", helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), x_shape)
    graph = helper.make_graph(nodes, "test", [x], [helper.make_empty_tensor_value_info("y")])
    for name, value in constants.items():
        is_proto = isinstance(value, onnx.TensorProto)
        graph.initializer.append(value if is_proto else onnx.numpy_helper.from_array(np.asarray(value)))
        graph.initializer[-1].name = name
    opsets = {one.domain: 1 for one in (*nodes, *functions)} | {"": opset}
    imports = [helper.make_opsetid(*one) for one in opsets.items()]
    return helper.make_model(graph, opset_imports=imports, ir_version=10, functions=functions)


def run_onnx(model, feeds):
    return _session(model).run(None, feeds)


def _session(model):
    settings = onnxruntime.SessionOptions()
    settings.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    settings.log_severity_level = 3
    settings.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(model.SerializeToString(), settings)


def matmul(weights):
    return helper.make_node("MatMul", ["x", weights], ["y"])


def contrib(operator, inputs, **attributes):
    return helper.make_node(operator, inputs, ["y"], domain="com.microsoft", **attributes)


def listed(model, folder):
    (folder / "m.onnx").write_bytes(model.SerializeToString())
    return cc.list_tensors(folder / "m.onnx")


def assert_read_as_run(model, folder, tolerance=1e-5):
    """The runtime's answer to the identity is the matrix. Returns the model's one tensor."""
    (tensor,) = listed(model, folder)
    x = model.graph.input[0].type.tensor_type
    shape = [side.dim_value for side in x.shape.dim]
    identity = np.eye(shape[0], dtype=helper.tensor_dtype_to_np_dtype(x.elem_type)).reshape(shape)
    expected = run_onnx(model, {"x": identity})[0].reshape(shape[0], -1).T
    assert expected.any()
    np.testing.assert_allclose(tensor.matrix(dequantize=True), expected, rtol=tolerance, atol=tolerance)
    return tensor


def run_qonnx(model, x):
    """One sample at a time. The package runs its own operators, and ONNX Runtime the rest."""
    general = pytest.importorskip("qonnx.custom_op.general")
    constants = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in model.graph.initializer}
    (name,) = {value.name for value in model.graph.input} - set(constants)
    opset = next(one.version for one in model.opset_import if not one.domain)
    samples = [constants | {name: sample[None]} for sample in x]
    for node in model.graph.node:
        if node.domain:
            version = {"Trunc": f"_v{len(node.input) - 4}"}.get(node.op_type, "")
            for values in samples:
                getattr(general, node.op_type + version)(node).execute_node(values, model.graph)
                values[node.output[0]] = values[node.output[0]].astype(np.float32)
        else:
            run = _session_of(node, samples[0], opset).run
            for values in samples:
                results = run(None, {one: values[one] for one in node.input if one})
                values.update(zip(node.output, results, strict=True))
    return np.concatenate([values[model.graph.output[0].name] for values in samples])


def _session_of(node, values, opset):
    inputs = [
        helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(values[name].dtype), None)
        for name in dict.fromkeys(filter(None, node.input))
    ]
    graph = helper.make_graph(
        [node], "node", inputs, [*map(helper.make_empty_tensor_value_info, node.output)]
    )
    return _session(helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=10))


def loaded(model, folder, output=None):
    (folder / "m.onnx").write_bytes(model.SerializeToString())
    return cc.load_model(folder / "m.onnx", output)
