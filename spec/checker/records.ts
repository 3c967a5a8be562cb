import { slot } from './collections.js';
import { logOfStage, type History, type LogPartition, type Position } from './history.js';
import type { Route, Stored } from './history.js';

/** A record of a topic that the group reads: a route's own, or one of its retry topics. */
export interface Input extends Position {
  id: number;
  stored: Stored;
  routeName: string;
  route: Route;
  stage: number;
  /** The record in the route's own topic, which may be this one. */
  source: Input;
  /** Of a source, its copies in retry topics. */
  copies: Input[];
  /** The records that must run in order with it, itself included. Absent if it has no order. */
  lane: Input[] | undefined;
}

export const partitionName = ({ log, partition }: LogPartition) => `${log}[${partition}]`;
export const inputName = (input: Input) => `${input.id} at ${partitionName(input)}@${input.offset}`;

function laneOf({ concurrency, ordering = 'key' }: Route, { key, lane }: Stored) {
  if (concurrency === 1) return '';
  return { key: key ?? undefined, custom: lane, none: undefined }[ordering];
}

/** The group's input, by position and by id. */
export class Records {
  readonly sources: Input[] = [];
  readonly #partitions = new Map<string, Input[]>();
  readonly #byOffset = new Map<string, Input[]>();
  readonly #byId = new Map<number, Input>();

  constructor({ routes, logs }: History) {
    for (const [routeName, route] of Object.entries(routes)) {
      const lanes = new Map<string, Input[]>();
      for (const stored of logs[routeName] ?? []) {
        const input = this.#add(routeName, route, 0, stored);
        const lane = laneOf(route, stored);
        if (lane !== undefined) input.lane = slot(lanes, `${stored.partition}/${lane}`, () => []);
        input.lane?.push(input);
        this.sources.push(input);
        if (!this.#byId.has(stored.id)) this.#byId.set(stored.id, input);
      }
      for (let stage = 1; stage <= (route.retryTopics?.length ?? 0); stage++) {
        for (const stored of logs[logOfStage(routeName, stage)] ?? []) {
          const copy = this.#add(routeName, route, stage, stored);
          copy.source = this.sourceOf(routeName, stored) ?? copy;
          copy.source.copies.push(copy);
        }
      }
    }
  }

  at(position: Position): Input | undefined {
    return this.#byOffset.get(partitionName(position))?.[position.offset];
  }

  /** In the order of their offsets. */
  inPartition(partition: LogPartition): readonly Input[] {
    return this.#partitions.get(partitionName(partition)) ?? [];
  }

  /** The first with that id. Redrives make more. */
  withId(id: number): Input | undefined {
    return this.#byId.get(id);
  }

  /** What a copy, a dead letter or an output of the route came from. */
  sourceOf(routeName: string, { id, origin }: Stored): Input | undefined {
    const source = origin ? this.at({ log: routeName, ...origin }) : this.withId(id);
    return source?.id === id && source.log === routeName ? source : undefined;
  }

  #add(routeName: string, route: Route, stage: number, stored: Stored): Input {
    const { partition, offset, id } = stored;
    const log = logOfStage(routeName, stage);
    const input = { log, partition, offset, id, stored, routeName, route, stage } as Input;
    input.source = input;
    input.copies = [];
    input.lane = undefined;
    slot(this.#partitions, partitionName(input), () => []).push(input);
    slot(this.#byOffset, partitionName(input), () => [])[offset] = input;
    return input;
  }
}
