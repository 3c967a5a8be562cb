import { checkAttempts, checkDuplicates, checkWaits } from './attempts.js';
import { checkBounds, checkReplyRoom, checkSlots, peaksOf } from './bounds.js';
import { checkLogs, checkOutcomes, checkRedrives, REFUSALS } from './clients.js';
import { checkCommitOrder, checkCommits, rangesOf } from './commits.js';
import { checkFates, checkOrigins, checkOutputOrder, countFates } from './fates.js';
import { checkFalseStalls, checkHealth } from './health.js';
import type { LimitName } from './history.js';
import { checkOrder } from './order.js';
import {
  checkFreeAttempts,
  checkFreeFailures,
  checkOutageHealth,
  checkSlowdown,
} from './outages.js';
import { checkAborts, checkOverlap } from './overlap.js';
import { checkDelays, checkRateLimits, checkRetryLater } from './pace.js';
import { checkRepeats } from './repeats.js';
import { checkReplays, checkSeeks } from './replays.js';
import type { Timeline } from './timeline.js';
import type { Findings, Violation } from './violation.js';
import { checkRecovery, checkWorkers, waitsOf } from './workers.js';

function* checkCleanRun(timeline: Timeline): Findings {
  const duplicates = timeline.history.clean ? countFates(timeline).duplicates : 0;
  if (duplicates > 0) yield ['needless repeat', `${duplicates} duplicates, with no unclean fault`];
}

const CHECKS: ((timeline: Timeline) => Findings)[] = [
  checkLogs,
  checkRedrives,
  checkOutcomes,
  checkOrigins,
  checkFates,
  checkAttempts,
  checkFreeFailures,
  checkFreeAttempts,
  checkSlowdown,
  checkDuplicates,
  checkWaits,
  checkRetryLater,
  checkRateLimits,
  checkDelays,
  checkOrder,
  checkOutputOrder,
  checkOverlap,
  checkAborts,
  checkCommits,
  checkCommitOrder,
  checkReplays,
  checkSeeks,
  checkRepeats,
  checkCleanRun,
  checkBounds,
  checkSlots,
  checkReplyRoom,
  checkHealth,
  checkOutageHealth,
  checkFalseStalls,
  checkRecovery,
  checkWorkers,
];

/** All the ways in which a history breaks the guarantees. */
export function check(timeline: Timeline): Violation[] {
  return CHECKS.flatMap((one) => [...one(timeline)]);
}

/** The most that one process used of each limit. */
export function highestUseOf(timeline: Timeline): Record<LimitName, number> {
  const highest = { maxConcurrency: 0, maxBufferedBytes: 0, maxQueuedBytes: 0, maxPending: 0 };
  for (const { name, peak } of peaksOf(timeline)) {
    if (name in highest) highest[name] = Math.max(highest[name], peak);
  }
  return highest;
}

export function figuresOf(timeline: Timeline) {
  const commits = timeline.all('commit').flatMap(({ offsets }) => offsets);
  const { sources } = timeline.records;
  return {
    faults: timeline.all('fault').length,
    acknowledged: timeline
      .all('acked')
      .reduce((sum, { first }) => sum + timeline.sends.get(first)!.keys.length, 0),
    replies: timeline.all('reply').length,
    refusedCalls: timeline.all('failed').filter(({ code }) => REFUSALS.includes(code)).length,
    ...countFates(timeline),
    throughRetryTopic: sources.reduce((sum, { copies }) => sum + copies.length, 0),
    commits: commits.length,
    commitsWithRanges: commits.filter((commit) => rangesOf(commit).length > 1).length,
    abandonedCalls: timeline.calls.filter(({ abandoned }) => abandoned).length,
    longestWaitMs: [...waitsOf(timeline)].reduce((most, one) => Math.max(most, one.waitedMs), 0),
  };
}
