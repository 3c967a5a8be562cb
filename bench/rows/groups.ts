import { entry, limit, type Row, type Sizes } from './row.js';

const PARTITIONS = 12;

export function groupRows(sizes: Sizes): Row[] {
  const job = { kind: 'rebalance', partitions: PARTITIONS, slowMs: sizes.ms(4000) } as const;
  return [
    {
      id: 'rebalance',
      title: 'A third member joins two on 12 partitions, and one key of each takes 4 s',
      figures: ['moved', 'lateMs'],
      runs: 1,
      cases: (['cooperative', 'KIP-848', 'eager'] as const).map((group) =>
        entry('ours', { ...job, group }, { variant: group, outputPartitions: PARTITIONS }),
      ),
      targets: ['cooperative', 'KIP-848'].flatMap((group) => [
        limit(`Partitions moved, ${group}`, 'moved', `ours, ${group}`, 'at most', 4),
        limit(`Latest of the others, ${group}`, 'lateMs', `ours, ${group}`, 'under', 500, ' ms'),
      ]),
    },
  ];
}
