/** No way to run Kafka works on this machine. A caller that can do without a broker catches it. */
export class NoBrokerError extends Error {
  override readonly name = 'NoBrokerError';
}

/** An error that quotes the end of a program's output, without Java's stack frames. */
export function withOutput(what: string, output: string, cause?: unknown): Error {
  const lines = output.trim().split('\n');
  const tail = lines.filter((line) => !/^\s+at /.test(line)).slice(-20);
  return new Error(`${what}. Its last output:\n${tail.join('\n')}`, { cause });
}
