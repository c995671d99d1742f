import { InputError } from '../../../shared/base/errors.js';

/** A user's own method threw, hung, or gave a plan that cannot be used. */
export class MethodError extends InputError {}
