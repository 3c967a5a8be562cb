/** How many partitions of one topic one of its readers gets. Both are indexes. */
export interface Quota {
  readonly member: number;
  readonly topic: number;
  /** How many it holds now. */
  readonly held: number;
  count: number;
}

/** An edge of the graph in which a cycle is a way to pass partitions on. */
interface Step {
  readonly from: number;
  readonly to: number;
  cost: number;
  readonly take: () => void;
}

/**
 * Sets each quota's `count`. First the members' totals are as even as their subscriptions allow,
 * then each topic is as evenly spread as that allows, and then as few partitions as possible move.
 *
 * That is a flow of least cost. It must be exact, or a rebalance's second round could move more.
 */
export function balance(quotas: readonly Quota[], members: number, sizes: readonly number[]): void {
  const totals = deal(quotas, members, sizes);
  const nodes = members + sizes.length + 1;
  const steps = stepsOf(quotas, totals, nodes);
  for (let cycle; (cycle = findGainingCycle(steps, nodes));) for (const step of cycle) step.take();
}

/** A first guess that is nearly right, so that few cycles remain. Returns the members' totals. */
function deal(quotas: readonly Quota[], members: number, sizes: readonly number[]): number[] {
  const totals = new Array<number>(members).fill(0);
  const byTopic = sizes.map((): Quota[] => []);
  for (const quota of quotas) byTopic[quota.topic]!.push(quota);
  for (const quota of quotas) {
    quota.count = Math.floor(sizes[quota.topic]! / byTopic[quota.topic]!.length);
    totals[quota.member]! += quota.count;
  }
  // What is left of a topic stays where it is, unless its holder has a fair share already.
  const fairShare = sizes.reduce((sum, size) => sum + size, 0) / members;
  const keepsMore = ({ held, count, member }: Quota): number =>
    Number(held > count && totals[member]! < fairShare);
  for (const [topic, readers] of byTopic.entries()) {
    readers.sort((a, b) => keepsMore(b) - keepsMore(a) || totals[a.member]! - totals[b.member]!);
    for (const quota of readers.slice(0, sizes[topic]! % readers.length)) {
      quota.count++;
      totals[quota.member]!++;
    }
  }
  return totals;
}

/** The nodes are the members, then the topics, then one through which totals change. */
function stepsOf(quotas: readonly Quota[], totals: number[], nodes: number): Step[] {
  // Each weight is more than a cycle can gain on all the aims below it.
  const spreadWeight = nodes + 1;
  const totalWeight = spreadWeight * totals.reduce((sum, total) => sum + total, nodes + 1);
  const bothWays = (
    [from, to]: [number, number],
    count: () => number,
    costOfNext: (count: number) => number,
    add: (change: number) => void,
  ): Step[] => {
    const change = (by: number): void => {
      add(by);
      forth.cost = costOfNext(count());
      back.cost = count() > 0 ? -costOfNext(count() - 1) : Infinity;
    };
    const forth: Step = { from, to, cost: 0, take: () => change(1) };
    const back: Step = { from: to, to: from, cost: 0, take: () => change(-1) };
    change(0);
    return [forth, back];
  };
  return [
    ...quotas.flatMap((quota) =>
      bothWays(
        [totals.length + quota.topic, quota.member],
        () => quota.count,
        (count) => spreadWeight * count + Number(count >= quota.held),
        (change) => (quota.count += change),
      ),
    ),
    ...totals.flatMap((_, member) =>
      bothWays(
        [member, nodes - 1],
        () => totals[member]!,
        (total) => totalWeight * total,
        (change) => (totals[member]! += change),
      ),
    ),
  ];
}

/** Bellman-Ford, which stops as soon as the cheapest ways to some nodes form a cycle. */
function findGainingCycle(steps: readonly Step[], nodes: number): Step[] | undefined {
  const best = new Array<number>(nodes).fill(0);
  const via = new Array<Step | undefined>(nodes).fill(undefined);
  for (let improved = true; improved;) {
    improved = false;
    for (const step of steps) {
      const cost = best[step.from]! + step.cost;
      if (cost >= best[step.to]!) continue;
      best[step.to] = cost;
      via[step.to] = step;
      improved = true;
    }
    const cycle = cycleIn(via);
    if (cycle) return cycle;
  }
  return undefined;
}

function cycleIn(via: readonly (Step | undefined)[]): Step[] | undefined {
  const seenFrom = new Array<number>(via.length).fill(-1);
  for (const start of via.keys()) {
    const path: Step[] = [];
    for (let step = via[start]; step && seenFrom[step.to] === -1; step = via[step.from]) {
      seenFrom[step.to] = start;
      path.push(step);
    }
    const first = path.findIndex(({ to }) => to === path.at(-1)?.from);
    if (first >= 0) return path.slice(first);
  }
  return undefined;
}
