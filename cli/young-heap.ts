// While an agent's modules load, V8 doubles its young generation again and again. It keeps that room, some 13 MB.
import { setFlagsFromString } from 'node:v8';

export const holdYoungHeap = (): void => setFlagsFromString('--semi-space-growth-factor=1');
export const releaseYoungHeap = (): void => setFlagsFromString('--semi-space-growth-factor=2');
