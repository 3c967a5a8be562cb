import { types } from 'node:util';

const MAX_OBJECTS = 64;
const MAX_FIELDS = 64;
const FIELD_BYTES = 32;

/**
 * Roughly what an error keeps alive, such as the response of an HTTP client. It looks at the
 * nearest objects only, and calls no getter.
 */
export function retainedBytes(error: unknown): number {
  const objects = new Set<object>();
  let bytes = 0;
  const count = (value: unknown): void => {
    bytes += FIELD_BYTES;
    if (typeof value === 'string') bytes += value.length;
    else if (ArrayBuffer.isView(value)) bytes += value.byteLength;
    else if (typeof value === 'object' && value && objects.size < MAX_OBJECTS) {
      if (!types.isProxy(value)) objects.add(value);
    }
  };
  count(error);
  for (const object of objects) {
    const names = Object.getOwnPropertyNames(object);
    bytes += Math.max(0, names.length - MAX_FIELDS) * FIELD_BYTES;
    for (const name of names.slice(0, MAX_FIELDS)) {
      if (name !== 'stack') count(Object.getOwnPropertyDescriptor(object, name)?.value);
    }
  }
  return bytes;
}
