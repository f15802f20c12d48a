import { setImmediate } from "node:timers/promises"
import { afterEach } from "vitest"

// A worker that runs synchronous tests for a minute without a turn of its event loop misses vitest's messages.
afterEach(() => setImmediate())
