"""Writes a cheaper copy of a model: python substitute.py MODEL.gguf requantised|shallower NEW.gguf"""

import sys

from gguf import GGMLQuantizationType, GGUFReader, GGUFValueType, GGUFWriter, quants

source, how, target = sys.argv[1:]
reader = GGUFReader(source)
writer = GGUFWriter(target, "llama")
layers = reader.fields["llama.block_count"].contents()
dropped = layers // 2 if how == "shallower" else layers

for name, field in reader.fields.items():
    if not name.startswith("GGUF.") and name != "general.architecture":
        fewer = name == "llama.block_count" and dropped < layers
        item = field.types[-1] if field.types[0] == GGUFValueType.ARRAY else None
        writer.add_key_value(
            name, layers - 1 if fewer else field.contents(), field.types[0], item
        )

for tensor in reader.tensors:
    name, data, kind = tensor.name, tensor.data, tensor.tensor_type
    if name.startswith("blk."):
        _, layer, rest = name.split(".", 2)
        if int(layer) == dropped:
            continue
        name = f"blk.{int(layer) - (int(layer) > dropped)}.{rest}"
    if how == "requantised" and kind == GGMLQuantizationType.Q4_1:
        data, kind = quants.dequantize(data, kind), GGMLQuantizationType.Q4_0
        data = quants.quantize(data, kind)
    writer.add_tensor(name, data, raw_dtype=kind)

writer.write_header_to_file()
writer.write_kv_data_to_file()
writer.write_tensors_to_file()
writer.close()
