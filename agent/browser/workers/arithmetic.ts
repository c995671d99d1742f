// Stands in for a model in a synthetic job.
import { createKernel } from '../../hardware/arithmetic.js';
import { workerScope } from '../thread.js';

const scope = workerScope<number, number>();
const doArithmetic = createKernel();
scope.onmessage = ({ data: flops }) => scope.postMessage(doArithmetic(flops));
