// A server that tells what its process really holds. SIGUSR2 asks for a sample.
import 'reflect-metadata';
import { NestFactory } from '@nestjs/core';
import { KafkaBatchServer, NonRetriableError } from 'nestjs-kafka-transport';
import { finalize, interval, map, range, take } from 'rxjs';
import { moduleOf, onBatch, onEvent, onRequest } from '../../support/app.js';
import { socketsThrough } from '../../support/refusing-proxy.js';
import { report, settings } from '../lifecycle/programs/report.js';

const { topics, options, handlerOptions, proxyPort, measureEvery = Infinity } = settings;
const counts = { calls: 0, failures: 0, streamed: 0, streamsEnded: 0 };
let baseline = 0;
let peak = 0;

function heldBytes(): number {
  // The buffers that one collection frees are still counted until the next.
  gc();
  gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

function measure(): void {
  peak = Math.max(peak, heldBytes() - baseline);
}

function countCall(): void {
  if (++counts.calls % measureEvery === 0) measure();
}

// `repeat` would give a rope, which takes almost no memory.
const textOf = (bytes: number) => Buffer.alloc(bytes, 'x').toString();

function answer({ bytes, stream }) {
  countCall();
  if (!stream) return textOf(bytes);
  const ticks = stream.everyMs ? interval(stream.everyMs) : range(stream.count);
  return ticks.pipe(
    take(stream.count),
    map(() => (counts.streamed++, textOf(bytes))),
    finalize(() => counts.streamsEnded++),
  );
}

function handle({ fails, errorBytes = 0 }, context) {
  countCall();
  if (!fails || context.getAttempt() > 1) return;
  counts.failures++;
  throw Object.assign(new Error('The call failed'), { response: { body: textOf(errorBytes) } });
}

function failFirst(_, context) {
  countCall();
  context.fail(0, new Error('The first record failed'));
}

function rejectForGood({ fails }) {
  if (fails) throw Object.assign(new NonRetriableError('Invalid'), { body: textOf(100_000) });
}

const controllers = [
  topics.batches && onBatch(topics.batches, failFirst, handlerOptions),
  topics.twice && onEvent(topics.twice, rejectForGood, handlerOptions),
  topics.twice && onEvent(topics.twice, handle, handlerOptions),
  topics.requests && onRequest(topics.requests, answer, handlerOptions),
  topics.events && onEvent(topics.events, handle, handlerOptions),
  topics.echo && onRequest(topics.echo, (text) => text),
  topics.relay && onEvent(topics.relay, (text, context) => context.emit(topics.relayed, text)),
].filter(Boolean);

if (proxyPort) options.client.socketFactory = socketsThrough(proxyPort);
const server = new KafkaBatchServer(options);
const app = await NestFactory.createMicroservice(moduleOf({ controllers }), {
  strategy: server,
  logger: false,
});
await app.listen();

process.on('SIGUSR2', () => {
  measure();
  const { status, waiting } = server.getHealth();
  report(JSON.stringify({ ...counts, status, waiting, peakMiB: peak / 2 ** 20 }));
});
baseline = heldBytes();
report('ready');
