// Checks or tokenises the owner's text.
import '../zod-settings.js';
import { messageOf } from '../../../shared/base/errors.js';
import { checkData } from '../../training/data/examples.js';
import { tokenizeData } from '../../training/data/in-memory.js';
import type { TextReply, TextRequest } from '../text.js';
import { workerScope } from '../thread.js';

const scope = workerScope<TextRequest, TextReply>();

scope.onmessage = async ({ data: { data, tokenizer } }) => {
  try {
    if (!tokenizer) await checkData(data);
    scope.postMessage({ tokenized: tokenizer && (await tokenizeData(tokenizer, data)) });
  } catch (error) {
    scope.postMessage({ failure: messageOf(error) });
  }
};
