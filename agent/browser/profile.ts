// Who this browser is, and what its owner chose. It lies in IndexedDB, which a private window has too, so that a reload
// never costs a second invitation.
import { z } from 'zod';
import { membershipSchema } from '../../shared/api/joining.js';
import { EdgesplitError } from '../../shared/base/errors.js';

const DATABASE = 'edgesplit';
const STORE = 'device';

const profileSchema = z.object({
  version: z.literal(1),
  membership: membershipSchema,
  keepsText: z.boolean(),
  isPaused: z.boolean(),
  /** The latest job that trained an adapter here. */
  trainedJob: z.string().optional(),
});
export type Profile = z.infer<typeof profileSchema>;

const textSchema = z.object({ version: z.literal(1), name: z.string(), bytes: z.instanceof(Uint8Array) });
export type StoredText = z.infer<typeof textSchema>;

interface Entries {
  profile: Profile;
  text: StoredText;
}

/** Resolves when the change has been committed. */
function transact<T>(mode: IDBTransactionMode, act: (store: IDBObjectStore) => IDBRequest<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const refuse = (error: DOMException | null): void =>
      reject(
        new EdgesplitError(
          `This browser refuses to store anything (${error?.name}). Allow this site to store data, or free some space.`,
        ),
      );
    const opening = indexedDB.open(DATABASE, 1);
    opening.onupgradeneeded = () => opening.result.createObjectStore(STORE);
    opening.onerror = () => refuse(opening.error);
    opening.onsuccess = () => {
      const transaction = opening.result.transaction(STORE, mode);
      const request = act(transaction.objectStore(STORE));
      transaction.oncomplete = () => resolve(request.result);
      transaction.onabort = () => refuse(transaction.error);
      opening.result.close();
    };
  });
}

async function read<Schema extends z.ZodType>(
  key: keyof Entries,
  schema: Schema,
): Promise<z.output<Schema> | undefined> {
  const parsed = schema.optional().safeParse(await transact('readonly', (store) => store.get(key)));
  if (parsed.success) return parsed.data;
  throw new EdgesplitError(
    "This browser holds a device that this release cannot read. Upgrade the coordinator, or clear this site's data.",
  );
}

export const readProfile = (): Promise<Profile | undefined> => read('profile', profileSchema);
export const readText = (): Promise<StoredText | undefined> => read('text', textSchema);

export async function store<Key extends keyof Entries>(key: Key, value: Entries[Key] | undefined): Promise<void> {
  if (value) await transact('readwrite', (entries) => entries.put(value, key));
  else await transact('readwrite', (entries) => entries.delete(key));
}
