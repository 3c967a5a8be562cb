import { afterAll, vi } from 'vitest';

// Spec files share a process, so that Nest, RxJS and kafkajs load once. Our own modules load anew.
afterAll(() => void vi.resetModules());
