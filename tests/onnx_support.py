"""Builds small ONNX models, and runs them in ONNX Runtime."""

import numpy as np
import onnx
import onnxruntime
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
    settings = onnxruntime.SessionOptions()
    settings.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    settings.log_severity_level = 3
    settings.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(model.SerializeToString(), settings).run(None, feeds)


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
