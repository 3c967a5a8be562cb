import type { Feed, FeedOwner, Reader } from '../../../lib/driver/driver.js';
import type { InboundRecord, TopicPartition } from '../../../lib/driver/records.js';
import type { Link } from './link.js';
import { headerOf, positionOf, withPosition } from './positions.js';

/** The headers with its position add less than as much again to what a record costs in memory. */
const OWN_SHARE = 0.5;

/** A service's reader, whose fetches can stall, and whose records know their positions. */
export function faultyReader(link: Link, inner: Reader): Reader {
  const { world } = link;

  function open(partition: TopicPartition, offset: number, owner: FeedOwner): Feed {
    let wakesAt = 0;
    const room = () => {
      const fault = world.faults.find('fetch', [partition]);
      if (!fault) return link.dead ? 0 : owner.room();
      world.count(`struck by ${fault.kind}`);
      if (wakesAt < fault.until)
        world.clock.after(fault.until - world.clock.now, () => feed.wake());
      wakesAt = fault.until;
      return 0;
    };
    const feed = inner.open(partition, offset, {
      room,
      onData: () => owner.onData(),
      onReset: (...reset) => owner.onReset(...reset),
      onTrouble: (error) => owner.onTrouble(error),
    });
    const take = feed.take.bind(feed);
    feed.take = (maxBytes) =>
      take(Math.ceil(maxBytes * OWN_SHARE)).map((record) => locate(record, partition));
    return feed;
  }

  function locate(record: InboundRecord, { topic, partition }: TopicPartition): InboundRecord {
    const correlationId = headerOf(record, 'kafka_correlationId');
    if (correlationId) {
      const { id } = JSON.parse(String(record.value));
      const position = positionOf({ topic, partition, offset: record.offset });
      world.requests.set(correlationId, { ...position, id });
    }
    return withPosition(record, { topic, partition });
  }

  return { open, close: () => inner.close() };
}
