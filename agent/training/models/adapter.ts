export {
  adapterLayerLength,
  initialAdapterLayer,
  type LoraMatrices,
  loraMatrices,
} from '../../../shared/protocol/round-zero.js';
