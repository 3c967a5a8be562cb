import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { Pool, seedsFrom } from './runner/pool.js';
import type { Summary } from './runner/worker.js';
import { KEPT } from './scenario/kept.js';

const SEEDS = 2000;
/** Fewer would leave it to luck whether a feature has met the others. */
const LEAST_COUNT = 5;

describe('the simulation', { timeout: 400_000 }, () => {
  const pool = new Pool();
  let summary: Summary;

  beforeAll(async () => {
    await pool.start(2);
    summary = await pool.play(seedsFrom(1, SEEDS));
  }, 600_000);
  afterAll(() => pool.close());

  it(`keeps every guarantee, and comes to rest, in ${SEEDS} seeds`, async () => {
    const { failures, played } = summary;
    const report = failures.length > 0 ? (await pool.replay(failures[0].seed)).text : '';
    expect(played).toBe(SEEDS);
    expect(failures.slice(0, 20), report).toEqual([]);
  });

  it.for(Object.keys(KEPT))('finds that %s', async (name) => {
    expect(await pool.violationsIn(KEPT[name])).toEqual([]);
  });

  it('meets every option, event, action and situation', () => {
    const counts = Object.entries(summary.counts);
    expect(counts.length).toBeGreaterThan(50);
    expect(counts.filter(([, count]) => count < LEAST_COUNT)).toEqual([]);
  });

  it('gives a seed the same history in another process, whatever ran before it', async () => {
    const seeds = seedsFrom(1, 150);
    const both = [pool.digests(0, seeds), pool.digests(1, seeds.toReversed())];
    const [first, second] = await Promise.all(both);
    expect(second).toEqual(first);
    expect(new Set(Object.values(first)).size).toBe(seeds.length);
  });
});
