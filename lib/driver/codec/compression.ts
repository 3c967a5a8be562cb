import { KafkaTransportError } from '../../errors.js';
import { messageOf } from '../../text.js';
import { TooLarge, type Codec } from './codec.js';
import { gzip } from './gzip.js';
import { loadLz4 } from './lz4.js';
import { loadSnappy } from './snappy.js';
import { loadZstd } from './zstd.js';

interface Entry {
  readonly name: string;
  readonly load?: () => Codec | Promise<Codec>;
  codec?: Codec;
  loading?: Promise<void> | undefined;
  failure?: KafkaTransportError;
}

/** By Kafka's number for each compression type. */
const entries: readonly Entry[] = [
  { name: 'plain', codec: { compress: (plain) => plain, decompress: (packed) => packed } },
  { name: 'gzip', codec: explained('gzip', gzip) },
  { name: 'snappy', load: loadSnappy },
  { name: 'LZ4', load: loadLz4 },
  { name: 'zstd', load: loadZstd },
];

/** Loads a codec's package on first use. Returns nothing once the codec is ready. */
export function loadCodec(compression: number): Promise<void> | undefined {
  const entry = entries[compression];
  if (!entry) return Promise.reject(unknownType(compression));
  if (entry.codec) return undefined;
  entry.loading ??= Promise.resolve(entry.load?.()).then(
    (codec) => {
      entry.codec = codec && explained(entry.name, codec);
    },
    (cause: unknown) => {
      const message = `The ${entry.name} codec failed to load: ${messageOf(cause)}`;
      entry.loading = undefined;
      entry.failure = new KafkaTransportError('MISSING_DEPENDENCY', message, { cause });
      throw entry.failure;
    },
  );
  return entry.loading;
}

export function codecFor(compression: number): Codec {
  const entry = entries[compression];
  if (!entry) throw unknownType(compression);
  if (entry.codec) return entry.codec;
  throw (
    entry.failure ??
    new KafkaTransportError('MISSING_DEPENDENCY', `The ${entry.name} codec is not loaded`)
  );
}

/** Adds the codec's name to its complaints, which seldom make sense alone. */
function explained(name: string, codec: Codec): Codec {
  return {
    compress: (plain) => codec.compress(plain),
    decompress(packed, limit) {
      try {
        return codec.decompress(packed, limit);
      } catch (cause) {
        if (cause instanceof TooLarge) throw cause;
        throw new Error(`its ${name} data does not decompress (${messageOf(cause)})`, { cause });
      }
    },
  };
}

function unknownType(compression: number): KafkaTransportError {
  const message = `Compression type ${compression} is unknown`;
  return new KafkaTransportError('INVALID_OPTIONS', message);
}
