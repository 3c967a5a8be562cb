// An app with no optional peer. It prints the native addons that it has loaded.
import assert from 'node:assert/strict';
import { basename } from 'node:path';
import { kafkaHealth } from 'nestjs-kafka-transport/terminus';
import { roundTrip } from './codecs.js';
import { emitDto, signForMsk } from './peers.js';

class ViewDto {
  page = '/';
}

async function main(): Promise<void> {
  await roundTrip();
  const healthy = { getHealth: () => ({ status: 'up' as const, reasons: [] }) };
  assert.equal(kafkaHealth('kafka', healthy).kafka.status, 'up');
  await assert.rejects(signForMsk(), { code: 'MISSING_DEPENDENCY', message: /npm install aws/ });
  await assert.rejects(emitDto(ViewDto), { code: 'MISSING_DEPENDENCY' });

  Object.assign(process.report, { excludeNetwork: true });
  const { sharedObjects } = process.report.getReport() as { sharedObjects: string[] };
  const addons = sharedObjects.filter((path) => path.endsWith('.node'));
  console.log(
    addons
      .map((path) => basename(path).split('.')[0])
      .sort()
      .join(),
  );
}

void main();
