// An app that uses every optional peer and every subpath.
import assert from 'node:assert/strict';
import {
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-node';
import { IsInt } from 'class-validator';
import { kafkaTracing } from 'nestjs-kafka-transport/opentelemetry';
import { collectKafkaMetrics } from 'nestjs-kafka-transport/prometheus';
import { register } from 'prom-client';
import { roundTrip } from './codecs.js';
import { emitDto, signForMsk } from './peers.js';

class ViewDto {
  @IsInt()
  count = 0.5;
}

async function main(): Promise<void> {
  const exporter = new InMemorySpanExporter();
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
  await roundTrip({ instruments: [kafkaTracing()] }, collectKafkaMetrics);
  assert.ok(exporter.getFinishedSpans().some(({ name }) => name.startsWith('process ')));
  assert.match(await register.metrics(), /outcome="handled"} 10000/);
  assert.match(await signForMsk(), /X-Amz-Credential=EXAMPLEKEY/);
  await assert.rejects(emitDto(ViewDto), /count must be an integer/);
  console.log();
}

void main();
