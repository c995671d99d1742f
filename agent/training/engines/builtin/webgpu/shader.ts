// The frozen product in WGSL. A matrix lies row after row, each as its segments, and values lie in panels.
import { FLOAT_BYTES, SEGMENT_BYTES, TILE, type WeightFormat } from '../layout.js';

/** An invocation computes this many features of one panel, from as many at a time. */
export const QUAD = 4;
/** In quads of output features, and in panels. */
export const WORKGROUP = [16, 4] as const;

const SEGMENT_QUADS = TILE / QUAD;

/** The body of a function that gives weights 4 × `quad` to 4 × `quad` + 3 of the row that begins at `start`. */
const READERS: Record<WeightFormat, string> = {
  F32: `
    let at = start + 4 * quad;
    return bitcast<vec4f>(vec4u(weights[at], weights[at + 1], weights[at + 2], weights[at + 3]));`,
  F16: `
    let at = start + 2 * quad;
    return vec4f(unpack2x16float(weights[at]), unpack2x16float(weights[at + 1]));`,
  BF16: `
    let pairs = vec2u(weights[start + 2 * quad], weights[start + 2 * quad + 1]);
    return bitcast<vec4f>((pairs.xxyy << vec4u(16, 0, 16, 0)) & vec4u(0xffff0000));`,
  I8: `
    let segment = start + quad / ${SEGMENT_QUADS} * ${SEGMENT_BYTES.I8 / FLOAT_BYTES};
    let bytes = vec4u(weights[segment + quad % ${SEGMENT_QUADS}]) << vec4u(24, 16, 8, 0);
    return vec4f(bitcast<vec4i>(bytes) >> vec4u(24)) * bitcast<f32>(weights[segment + ${SEGMENT_QUADS}]);`,
};

export function productShader(format: WeightFormat, outputsAre: 'rows' | 'columns'): string {
  const block = outputsAre === 'rows' ? 'blockAt(outputQuad, inputQuad)' : 'transpose(blockAt(inputQuad, outputQuad))';
  return `
struct Shape { inputQuads: u32, outputQuads: u32, panels: u32, firstRow: u32, rowWords: u32 }

@group(0) @binding(0) var<uniform> shape: Shape;
@group(0) @binding(1) var<storage, read> weights: array<u32>;
@group(0) @binding(2) var<storage, read> input: array<vec4f>;
@group(0) @binding(3) var<storage, read_write> output: array<vec4f>;

fn weightsAt(start: u32, quad: u32) -> vec4f {${READERS[format]}
}

// Its columns are four rows of the matrix.
fn blockAt(rowQuad: u32, columnQuad: u32) -> mat4x4f {
  let step = shape.rowWords;
  let start = (shape.firstRow + 4 * rowQuad) * step;
  return mat4x4f(
    weightsAt(start, columnQuad),
    weightsAt(start + step, columnQuad),
    weightsAt(start + 2 * step, columnQuad),
    weightsAt(start + 3 * step, columnQuad),
  );
}

// A column for each of four features, of half a panel's tokens.
fn inputsAt(at: u32) -> mat4x4f {
  return mat4x4f(input[at], input[at + 2], input[at + 4], input[at + 6]);
}

@compute @workgroup_size(${WORKGROUP.join(', ')})
fn main(@builtin(global_invocation_id) id: vec3u) {
  let outputQuad = id.x;
  let panel = id.y;
  if (outputQuad >= shape.outputQuads || panel >= shape.panels) { return; }
  var early = mat4x4f();
  var late = mat4x4f();
  for (var inputQuad = 0u; inputQuad < shape.inputQuads; inputQuad++) {
    let block = ${block};
    let at = 8 * (panel * shape.inputQuads + inputQuad);
    early += inputsAt(at) * block;
    late += inputsAt(at + 1) * block;
  }
  let at = 8 * (panel * shape.outputQuads + outputQuad);
  for (var feature = 0u; feature < 4; feature++) {
    output[at + 2 * feature] = early[feature];
    output[at + 2 * feature + 1] = late[feature];
  }
}`;
}
