import type { TopicPartition } from '../../driver/records.js';
import { currentCall, type Call } from '../calls/call.js';
import type { SeekTarget } from './consumer-facade.js';
import type { Partition } from './partition.js';
import { highestOf, type Seeker } from './seek.js';

type Position = TopicPartition & { readonly offset: number };

export interface CallersHost {
  readonly groupId: string;
  readonly partitions: readonly Partition[];
  find(partition: TopicPartition): Partition | undefined;
}

/**
 * All calls share their group's consumer, so this finds the one that commits or seeks. The async
 * context names it. A queue of the user's may lose that, or run one call's work in another's, so
 * the offsets must fit too.
 */
export class Callers {
  readonly #host: CallersHost;

  constructor(host: CallersHost) {
    this.#host = host;
  }

  onConsumerTaken(call: Call): void {
    const { source } = call.scope;
    const [first] = call.entries;
    const origin = first && source.originOf(first.record);
    const owned = origin && this.#host.find(origin);
    if (owned) owned.lastConsumerOffsets = call.offsetsIn(origin);
  }

  ofCommit(positions: readonly Position[]): Call | undefined {
    const isPast = (call: Call): boolean =>
      positions.some((one) => call.holds({ ...one, offset: one.offset - 1 }));
    const current = this.#current();
    if (current) {
      const isOwn = (one: Position): boolean =>
        current.active ? current.offsetsIn(one).length > 0 : current.holds(one);
      if (positions.some(isOwn) || isPast(current)) return current;
    }
    return this.#runningWithConsumer().find(isPast);
  }

  ofSeek(partition: TopicPartition, to: SeekTarget): Seeker | undefined {
    const seekerOf = (call: Call): Seeker => ({
      own: call.offsetsIn(partition),
      wasCutOff: call.job.wasCutOff,
    });
    const isNear = ({ own }: Seeker): boolean =>
      typeof to === 'number' && (own.includes(to) || own.includes(to - 1));
    const call = this.#current();
    const current = call && seekerOf(call);
    if (current && isNear(current)) return current;
    const candidates = this.#runningWithConsumer().map(seekerOf).filter(isNear);
    const last = { own: this.#host.find(partition)?.lastConsumerOffsets ?? [], wasCutOff: false };
    // What an ended call has left behind, such as a timer, may make any other seek too.
    if (call?.active && current?.own.length) candidates.push(current);
    else if (isNear(last)) candidates.push(last);
    // In doubt it is the one with the latest record, whose seek skips least.
    return candidates.sort((a, b) => highestOf(b) - highestOf(a))[0];
  }

  #current(): Call | undefined {
    const call = currentCall.getStore();
    return call?.scope.route.settings.groupId === this.#host.groupId ? call : undefined;
  }

  #runningWithConsumer(): Call[] {
    return this.#host.partitions.flatMap(({ calls }) => calls.filter((call) => call.tookConsumer));
  }
}
