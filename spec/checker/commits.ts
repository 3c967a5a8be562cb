import { slot } from './collections.js';
import type { EventOf, Position } from './history.js';
import { Progress } from './progress.js';
import { inputName, partitionName } from './records.js';
import type { Timeline } from './timeline.js';
import type { Findings } from './violation.js';

export type Range = readonly [from: number, to: number];

/** The offsets that a commit calls finished. It reads the metadata without the transport's help. */
export function rangesOf({ offset, metadata }: { offset: number; metadata: string | null }) {
  const ranges: Range[] = [[0, offset]];
  if (metadata === null) return ranges;
  if (!/^nkt1(:|$)/.test(metadata)) throw new Error(`Unknown commit metadata: ${metadata}`);
  const bounds: number[] = [];
  let [sum, scale] = [0, 1];
  for (const byte of Buffer.from(metadata.slice(5), 'base64url').subarray(0, -4)) {
    sum += (byte & 0x7f) * scale;
    scale = byte & 0x80 ? scale * 128 : 1;
    if (scale === 1) bounds.push(sum);
  }
  for (let index = 1; index < bounds.length; index += 2) {
    ranges.push([bounds[index], bounds[index + 1]]);
  }
  return ranges;
}

/** When a commit is sent, all below its offset and all in its metadata is finished. */
export function* checkCommits(timeline: Timeline): Findings {
  const { records, history } = timeline;
  const progress = new Progress(timeline);
  /** Below this, an earlier commit has been checked. */
  const checked = new Map<string, number>();
  /** By partition, whether a seek has come since a user's transaction began to commit. */
  const overtaken = new Map<string, boolean>();
  for (const event of progress.follow()) {
    if (event.type === 'sendOffsets') overtaken.set(partitionName(event), false);
    if (event.type === 'seek') {
      checked.delete(partitionName(event));
      if (overtaken.has(partitionName(event))) overtaken.set(partitionName(event), true);
    }
    if (event.type !== 'commit') continue;
    for (const commit of event.offsets) {
      const name = partitionName(commit);
      const floor = checked.get(name) ?? 0;
      // A commit that is on its way cannot be called back. The seek's own follows it.
      const predatesSeek = overtaken.get(name);
      overtaken.delete(name);
      const end = history.ends?.[name] ?? (records.inPartition(commit).at(-1)?.offset ?? -1) + 1;
      for (const [from, to] of rangesOf(commit)) {
        const what = `${event.worker} committed ${from}..${to} of ${name}`;
        if (to > end) yield ['early commit', `${what}, which ends at ${end}`];
        for (let offset = Math.max(from, floor); offset < Math.min(to, end); offset++) {
          const input = records.at({ log: commit.log, partition: commit.partition, offset });
          if (!input || progress.mayPass(event.worker, input)) continue;
          if (predatesSeek && progress.passable.has(input)) continue;
          yield ['early commit', `${what} before ${inputName(input)} was finished`];
          break;
        }
      }
      if (!predatesSeek) checked.set(name, Math.max(floor, commit.offset));
    }
  }
}

export interface StoredCommit extends Position {
  /** Absent if the commit was not seen on the wire. */
  ranges: Range[] | undefined;
  sentAt: number | undefined;
}

/** For each acknowledgement of a commit, what it stored. */
export function storedCommits(timeline: Timeline): Map<EventOf<'committed'>, StoredCommit[]> {
  const sent = new Map<string, EventOf<'commit'>>();
  const stored = new Map<EventOf<'committed'>, StoredCommit[]>();
  for (const event of timeline.all('commit', 'committed')) {
    if (event.type === 'commit') {
      sent.set(event.worker, event);
      continue;
    }
    const last = sent.get(event.worker);
    const commits = event.offsets.map(({ log, partition, offset, metadata }) => {
      if (metadata !== undefined) {
        return { log, partition, offset, ranges: rangesOf({ offset, metadata }), sentAt: event.at };
      }
      const commit = last?.offsets.find(
        (one) => one.log === log && one.partition === partition && one.offset === offset,
      );
      return {
        log,
        partition,
        offset,
        ranges: commit && rangesOf(commit),
        sentAt: commit && last?.at,
      };
    });
    stored.set(event, commits);
  }
  return stored;
}

/** The group's offset goes back only for a seek: once, and no further than to its target. */
export function* checkCommitOrder(timeline: Timeline): Findings {
  const stored = storedCommits(timeline);
  const latest = new Map<string, { worker: string; at: number; offset: number }>();
  const targets = new Map<string, number[]>();
  for (const event of timeline.all('seek', 'committed')) {
    if (event.type === 'seek') {
      slot(targets, partitionName(event), () => []).push(event.offset);
      continue;
    }
    const { worker, at } = event;
    for (const { offset, sentAt = 0, ...partition } of stored.get(event)!) {
      const name = partitionName(partition);
      const before = latest.get(name);
      if (before && offset < before.offset) {
        // A member that was frozen may report its commit after its successor's.
        if (before.worker !== worker && sentAt < before.at) continue;
        const unused = targets.get(name) ?? [];
        const best = Math.max(...unused.filter((target) => target <= offset));
        if (best >= 0) unused.splice(unused.indexOf(best), 1);
        else
          yield ['commit went back', `${worker} moved ${name} from ${before.offset} to ${offset}`];
      }
      latest.set(name, { worker, at, offset });
    }
  }
}
