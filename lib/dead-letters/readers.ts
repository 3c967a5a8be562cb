import { LRUCache } from 'lru-cache';
import { monotonicNow } from '../clock.js';
import type { TopicPartition } from '../driver/records.js';
import { printable } from '../text.js';
import { isOwnMetadata } from '../wire/commit-metadata.js';
import { ifAllowed, type Connection } from './connection.js';
import { mapFewAtOnce } from './few-at-once.js';

/** The group to mark a record for, none if it is for all; or why nobody would handle it. */
export type Reader = { groupId: string | undefined } | { refusal: string };

/** `stopped` has no members, and has read the topic before. `unknown` may not be described. */
type Standing = 'reading' | 'stopped' | 'absent' | 'unknown';

const MAX_NAMED = 3;
/** A throttled run can outlast a deployment that renames a group. */
const RECHECK_MS = 10_000;

const quoted = (name: string): string => `"${printable(name, 255)}"`;

/** Every other group skips a marked record, so this makes sure that the marked one reads its topic. */
export class Readers {
  /** The groups that had to be taken on trust. */
  readonly unchecked = new Set<string>();
  readonly #connection: Connection;
  readonly #chosen: string | undefined;
  readonly #known = new LRUCache<string, { reader: Reader; at: number }>({ max: 1000 });

  constructor(connection: Connection, chosen: string | undefined) {
    this.#connection = connection;
    this.#chosen = chosen;
  }

  async find(failed: string | undefined, topic: string, partitionCount: number): Promise<Reader> {
    const group = this.#chosen ?? failed;
    if (!group) return { groupId: undefined };
    const id = `${topic}:${group === failed}:${group}`;
    const known = this.#known.get(id);
    if (known && monotonicNow() - known.at < RECHECK_MS) return known.reader;
    const partitions = Array.from({ length: partitionCount }, (_, partition) => ({
      topic,
      partition,
    }));
    const reader = await this.#decide(group, failed, topic, partitions);
    this.#known.set(id, { reader, at: monotonicNow() });
    return reader;
  }

  async #decide(
    group: string,
    failed: string | undefined,
    topic: string,
    partitions: TopicPartition[],
  ): Promise<Reader> {
    const isChosen = this.#chosen !== undefined;
    const ids = isChosen ? this.#connection.groupIds(group) : [group];
    const standings = await Promise.all(ids.map((id) => this.#standing(id, topic, partitions)));
    const withStanding = (wanted: Standing): string | undefined => ids[standings.indexOf(wanted)];
    const [reading, stopped] = [withStanding('reading'), withStanding('stopped')];
    if (reading !== undefined) return { groupId: reading };
    if (stopped !== undefined && isChosen) return { groupId: stopped };
    // The mark must be the exact id, and a name that was typed mostly lacks the server's suffix.
    const likeliest = group === failed ? group : this.#connection.serverGroupId(group);
    const unknown =
      standings[ids.indexOf(likeliest)] === 'unknown' ? likeliest : withStanding('unknown');
    if (unknown !== undefined) {
      this.unchecked.add(unknown);
      return { groupId: unknown };
    }
    const others = await this.#liveReaders(topic, partitions);
    // A group that was renamed looks just like one that is stopped, but for its successor.
    if (stopped !== undefined && others.length === 0) return { groupId: stopped };
    const hint = others.length > 0 ? ` Now reading it: ${others.map(quoted).join(', ')}.` : '';
    const refusal =
      stopped === undefined
        ? `Group ${quoted(group)} does not read "${topic}", so nobody would handle it.${hint} Choose a group with --to-group.`
        : `Group ${quoted(group)} has no members, and may have been renamed.${hint} Name the group that is to handle it with --to-group, also if it is the same.`;
    return { refusal };
  }

  async #standing(groupId: string, topic: string, partitions: TopicPartition[]): Promise<Standing> {
    const { driver } = this.#connection;
    const members = await ifAllowed(driver.listMembers(groupId));
    if (!members) return 'unknown';
    if (members.some(({ topics }) => topics?.includes(topic))) return 'reading';
    if (members.length > 0 && members.every(({ topics }) => topics)) return 'absent';
    const commits = await ifAllowed(driver.fetchCommits(groupId, partitions));
    if (!commits) return 'unknown';
    if (commits.length === 0) return 'absent';
    return members.length > 0 ? 'reading' : 'stopped';
  }

  /** Only groups on this transport, since other clients do not skip a marked record. */
  async #liveReaders(topic: string, partitions: TopicPartition[]): Promise<string[]> {
    const { driver } = this.#connection;
    const groups = ((await ifAllowed(driver.listGroups())) ?? []).sort();
    const reads = await mapFewAtOnce(groups, async (groupId) => {
      const commits = (await ifAllowed(driver.fetchCommits(groupId, partitions))) ?? [];
      if (!commits.some(({ metadata }) => isOwnMetadata(metadata))) return false;
      return (await this.#standing(groupId, topic, partitions)) === 'reading';
    });
    return groups.filter((_, index) => reads[index]).slice(0, MAX_NAMED);
  }
}
