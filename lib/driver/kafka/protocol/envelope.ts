import { describe } from '../../../text.js';
import { ByteReader, ByteWriter } from './bytes.js';
import { Fault } from './faults.js';
import { THROTTLE, type Request } from './requests/request.js';

function isFlexible({ flexibleFrom = Infinity }: Request<unknown>, version: number): boolean {
  return version >= flexibleFrom;
}

/** A request with its size and its header, as chunks for the socket. */
export function encodeRequest(
  request: Request<unknown>,
  version: number,
  correlationId: number,
  clientId: string,
): Buffer[] {
  const out = new ByteWriter().int32(0).int16(request.key).int16(version).int32(correlationId);
  try {
    // The client id keeps its old encoding in every version.
    out.string(clientId).flexible = isFlexible(request, version);
    request.write(out.endStruct(), version);
  } catch (cause) {
    const message = `A value does not fit in a ${request.name} request: ${describe(cause)}`;
    throw new Fault('INVALID_OPTIONS', message, { cause });
  }
  const chunks = out.endStruct().chunks();
  chunks[0]?.writeInt32BE(chunks.reduce((size, chunk) => size + chunk.length, -4));
  return chunks;
}

/** `payload` is what follows the correlation id. */
export function decodeAnswer<T>(request: Request<T>, version: number, payload: Buffer): T {
  return request.read(bodyOf(request, version, payload), version);
}

/** For how long the broker will read nothing more, to enforce a byte quota. */
export function throttleIn(request: Request<unknown>, version: number, payload: Buffer): number {
  if (request.throttleAt === 'end') return payload.readInt32BE(payload.length - THROTTLE);
  return request.throttleAt === 'start' ? bodyOf(request, version, payload).int32() : 0;
}

function bodyOf(request: Request<unknown>, version: number, payload: Buffer): ByteReader {
  return new ByteReader(payload, isFlexible(request, version)).endStruct();
}
