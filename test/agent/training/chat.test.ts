import { expect, test } from 'vitest';
import { loadChat } from '../../../agent/training/models/chat.js';
import { openModel } from '../../../agent/training/models/model.js';

test('a model without a template gets the plain one', async () => {
  const chat = await loadChat(await openModel('demo'));
  expect([chat.source, chat.endsOfTurn]).toEqual(['plain', [256]]);
  expect(chat.tokenizer.decode(chat.prompt([{ role: 'user', content: 'Où 😀?' }]))).toBe('User: Où 😀?\nAssistant:');
});
