"""Writes a chain of `plain_models` for LiteRT and for ONNX Runtime, and runs models in both on one thread.

A runner gives a function to time, which copies neither x nor y, and the result of one call.
"""

import math
import os

import flatbuffers
import numpy as np
import onnx
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter
from onnx import helper

from benchmarks.peers import aligned
from benchmarks.plain_models import Layer, Quantize


def litert(content, x, output=0):
    model = Interpreter(model_content=content, num_threads=1)
    model.allocate_tensors()
    if not any(operator["op_name"] == "DELEGATE" for operator in model._get_ops_details()):
        raise SystemExit("LiteRT did not hand the model to XNNPACK")
    model.set_tensor(model.get_input_details()[0]["index"], x)
    model.invoke()
    return (lambda _: model.invoke()), model.get_tensor(model.get_output_details()[output]["index"])


def onnxruntime(content, x, avoids_saturation=False):
    """Without VNNI, its quickest 8-bit kernels saturate on big weights."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    settings, x = onnxruntime.SessionOptions(), aligned(x)
    settings.intra_op_num_threads = settings.inter_op_num_threads = 1
    settings.log_severity_level = 3
    settings.add_session_config_entry("session.x64quantprecision", str(int(avoids_saturation)))
    session = onnxruntime.InferenceSession(content, settings, providers=["CPUExecutionProvider"])
    name, binding = session.get_inputs()[0].name, session.io_binding()
    y = aligned(session.run(None, {name: x})[0])
    binding.bind_cpu_input(name, x)
    binding.bind_output(session.get_outputs()[0].name, "cpu", 0, y.dtype, y.shape, y.ctypes.data)
    return (lambda _, keep=(x, y): session.run_with_iobinding(binding)), y.copy()


def made(kind, **fields):
    """A table of TFLite's schema."""
    table = getattr(schema, f"{kind}T")()
    vars(table).update(fields)
    return table


def as_tflite(chain, shape):
    tensors, buffers, operators, codes = [], [made("Buffer")], [], []

    def tensor(shape, dtype, scale=None, zero=0, data=None):
        scales = None if scale is None else np.float32(scale).ravel().tolist()
        affine = scales and made("QuantizationParameters", scale=scales, zeroPoint=[zero] * len(scales))
        buffers.append(made("Buffer", data=None if data is None else data.ravel().view(np.uint8)))
        kind = getattr(schema.TensorType, str(dtype).upper())
        tensors.append(
            made("Tensor", shape=list(shape), type=kind, buffer=len(buffers) - 1, quantization=affine)
        )
        return len(tensors) - 1

    x, held = tensor(shape, "float32"), None
    for step in chain:
        inputs, options, fields = [x], None, {}
        if isinstance(step, Quantize):
            name, held = "QUANTIZE", step
        elif isinstance(step, Layer):
            fields = {"fusedActivationFunction": getattr(schema.ActivationFunctionType, step.activation)}
            name, options = "FULLY_CONNECTED", "FullyConnectedOptions"
            if step.weights.ndim == 4:
                name, options, fields = "CONV_2D", "Conv2DOptions", fields | {"strideH": 1, "strideW": 1}
            for array, scale in (step.weights, step.scale), (step.bias, held and step.scale * held.scale):
                inputs.append(tensor(array.shape, array.dtype, scale, data=array))
            shape, held = (*shape[:-1], len(step.weights)), step.result
        elif (name := step.name) == "MAX_POOL_2D":
            options = "Pool2DOptions"
            fields = dict.fromkeys(("strideH", "strideW", "filterHeight", "filterWidth"), step.size)
            fields["padding"] = schema.Padding.VALID
            shape = shape[0], shape[1] // step.size, shape[2] // step.size, shape[3]
        elif name == "DEPTH_TO_SPACE":
            options, fields = "DepthToSpaceOptions", {"blockSize": step.size}
            shape = shape[0], shape[1] * step.size, shape[2] * step.size, shape[3] // step.size**2
        elif name == "RESHAPE":
            shape = shape[0], math.prod(shape[1:])
            inputs.append(tensor([2], "int32", data=np.int32(shape)))
        elif name == "DEQUANTIZE":
            held = None
        x = tensor(shape, "int8", held.scale, held.zero) if held else tensor(shape, "float32")
        operators.append(made("Operator", opcodeIndex=len(codes), inputs=inputs, outputs=[x]))
        if options:
            operators[-1].builtinOptionsType = getattr(schema.BuiltinOptions, options)
            operators[-1].builtinOptions = made(options, **fields)
        code = getattr(schema.BuiltinOperator, name)
        codes.append(made("OperatorCode", builtinCode=code, deprecatedBuiltinCode=code))
    graph = made("SubGraph", tensors=tensors, operators=operators, inputs=[0], outputs=[x])
    builder = flatbuffers.Builder(sum(len(one.data) for one in buffers if one.data is not None) + 2**16)
    builder.Finish(
        made("Model", version=3, operatorCodes=codes, subgraphs=[graph], buffers=buffers).Pack(builder),
        b"TFL3",
    )
    return bytes(builder.Output())


def as_onnx(chain, shape, held=None, packed=False):
    """Images are channels first, and integers are uint8, 128 higher: ONNX Runtime is fastest so.

    `held` says how an integer input is quantized. With `packed`, ternary float weights take 4 bits.
    """
    nodes, constants = [], []
    x = helper.make_tensor_value_info("0", onnx.TensorProto.UINT8 if held else onnx.TensorProto.FLOAT, shape)

    def add(operator, *arrays, **attributes):
        names = [f"c{len(constants) + place}" for place in range(len(arrays))]
        constants.extend(map(onnx.numpy_helper.from_array, map(np.asarray, arrays), names))
        nodes.append(
            helper.make_node(operator, [str(len(nodes)), *names], [str(len(nodes) + 1)], **attributes)
        )

    def parameters(codes):
        return np.float32(codes.scale), np.uint8(codes.zero + 128)

    for step in chain:
        if isinstance(step, Quantize):
            add("QuantizeLinear", *parameters(held := step))
        elif isinstance(step, Layer):
            is_image = step.weights.ndim == 4
            weights = np.moveaxis(step.weights, -1, 1)
            pads = {"pads": [weights.shape[-1] // 2] * 4}
            if held:
                scale = np.float32(step.scale * np.ones(len(weights)))
                both = (*parameters(held), weights, scale, np.zeros(len(weights), np.int8))
                _, zero = result = parameters(held := step.result)
                if is_image:
                    add("QLinearConv", *both, *result, step.bias, **pads)
                else:
                    add("QGemm", *both, step.bias, *result, transB=1, domain="com.microsoft")
                if step.activation != "NONE" and zero:
                    add("Clip", *([zero] if step.activation == "RELU" else [zero - 1, zero + 1]))
                continue
            if packed:
                arrays, sizes = _in_four_bits(weights)
                add("MatMulNBits", *arrays, **sizes, domain="com.microsoft")
                add("Add", step.bias)
            else:
                add(
                    "Conv" if is_image else "Gemm",
                    weights,
                    step.bias,
                    **(pads if is_image else {"transB": 1}),
                )
            if step.activation == "RELU":
                add("Relu")
        elif step.name == "DEQUANTIZE":
            add("DequantizeLinear", *parameters(held))
            held = None
        elif step.name == "DEPTH_TO_SPACE":
            add("DepthToSpace", blocksize=step.size)
        else:
            add({"LOGISTIC": "Sigmoid"}[step.name])
    graph = helper.make_graph(
        nodes, "peer", [x], [helper.make_empty_tensor_value_info(str(len(nodes)))], constants
    )
    opsets = [helper.make_opsetid("", 21), helper.make_opsetid("com.microsoft", 1)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=10).SerializeToString()


def _in_four_bits(weights, block=128):
    rows, columns = weights.shape
    codes = np.uint8(np.pad(np.sign(weights), ((0, 0), (0, -columns % block))) + 8).reshape(rows, -1, block)
    scales = np.full(codes.shape[:2], np.abs(weights).max())
    return (codes[..., ::2] | codes[..., 1::2] << 4, scales), {"N": rows, "K": columns, "block_size": block}
