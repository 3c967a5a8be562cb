import { partitionId } from '../../lib/driver/records.js';
import type { Caller } from './actors/caller.js';
import { consumedPartitions } from './kafka/logs.js';
import { GROUP } from './kafka/positions.js';
import type { World } from './world.js';

/** Why the system is not at rest, if it is not. */
export function unrestOf(world: World, callers: Caller[]): string | undefined {
  if (world.busy > 0) return 'a handler is still called';
  if (callers.some(({ sending }) => sending)) return 'a send has no outcome';
  const healths = [...world.services].map(({ server }) => server.getHealth());
  const partitions = healths.flatMap(({ groups }) => groups).flatMap((group) => group.partitions);
  const { commits } = world.broker.group(GROUP);
  for (const one of consumedPartitions(world)) {
    const id = partitionId(one);
    const { end } = world.broker.log(one);
    const read = partitions.find((partition) => partitionId(partition) === id)?.offset;
    if (read !== end) return `${id} is finished up to ${read} of ${end}`;
    const committed = commits.get(id)?.offset;
    if (committed !== end && !hasUncommittedSeek(world, one)) {
      return `${id} is committed up to ${committed} of ${end}`;
    }
  }
  for (const { status, reasons, inFlight, waiting, bufferedRecords, bufferedBytes } of healths) {
    // Only a call closes a circuit, so one stays open if its records have all gone elsewhere.
    const trouble = reasons.filter((reason) => !/circuit/.test(reason));
    if (trouble.length > 0) return `health is ${status}: ${trouble[0]}`;
    const held = { inFlight, waiting, bufferedRecords, bufferedBytes };
    if (Object.values(held).some(Boolean)) return `health shows ${JSON.stringify(held)}`;
  }
  return undefined;
}

/** Under `autoCommit: false`, a seek is committed only with the next acknowledgement. */
function hasUncommittedSeek({ scenario, events }: World, { topic, partition }): boolean {
  if (!scenario.server.manualAck) return false;
  return events.some(
    (one) => one.type === 'seek' && one.log === topic && one.partition === partition,
  );
}
