// Stands in for a model in a synthetic job.
import { createKernel } from '../../hardware/arithmetic.js';
import { onRequest, reply } from '../thread.js';

const doArithmetic = createKernel();
onRequest<number>((flops) => reply(doArithmetic(flops)));
