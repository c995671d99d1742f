// Checks or tokenises the owner's text.
import '../zod-settings.js';
import { messageOf } from '../../../shared/base/errors.js';
import { checkData } from '../../training/data/examples.js';
import { tokenizeData } from '../../training/data/in-memory.js';
import type { TextReply, TextRequest } from '../text.js';
import { onRequest, reply } from '../thread.js';

onRequest<TextRequest>(async ({ data, tokenizer }) => {
  try {
    if (!tokenizer) await checkData(data);
    reply<TextReply>({ tokenized: tokenizer && (await tokenizeData(tokenizer, data)) });
  } catch (error) {
    reply<TextReply>({ failure: messageOf(error) });
  }
});
