// The built-in engine's thread in a page of the tests. `?fault=` spoils WebGPU in one of the ways that drivers do.
import { serve } from '../../agent/training/engines/builtin/serve.js';

const fault = new URLSearchParams(location.search).get('fault');
if (fault === 'zeros') GPUComputePassEncoder.prototype.dispatchWorkgroups = () => undefined;
if (fault === 'lost') {
  // A clock on which only the CPU takes time, so that the check finds the GPU faster.
  let nowMs = 0;
  performance.now = () => (nowMs += 10);
  const { mapAsync } = GPUBuffer.prototype;
  GPUBuffer.prototype.mapAsync = function (...args) {
    nowMs -= 2;
    return mapAsync.apply(this, args);
  };
}
const devices: GPUDevice[] = [];
const { requestDevice } = GPUAdapter.prototype;
GPUAdapter.prototype.requestDevice = async function (...args) {
  devices.push(await requestDevice.apply(this, args));
  return devices[0];
};

const handle = serve((message) => postMessage(message), { startHelper: () => undefined });
globalThis.onmessage = ({ data }) => {
  if (fault === 'lost' && data.call === 'finish') devices[0]?.destroy();
  handle(data).catch((error) => postMessage({ crash: error.message }));
};
