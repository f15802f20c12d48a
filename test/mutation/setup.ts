/** One worker runs all mutants, and keeps its modules for as long as no mutant can have changed them. */
import * as fc from "fast-check"
import { inject, vi } from "vitest"

const memory = (globalThis.mutationMemory ??= { hasMutatedModules: false, primes: new Map() })

// A static mutant is on while modules load. Any other is turned on just before the tests.
const isStatic = inject("mutantActivation") === "static"
if (isStatic || memory.hasMutatedModules) vi.resetModules()
memory.hasMutatedModules = isStatic
globalThis.__stryker__.hitCount = undefined
if (!isStatic) globalThis.__stryker__.activeMutant = undefined

// That a property fails is enough. Nobody reads the smallest case.
fc.configureGlobal({ endOnFailure: true })

// The tests' RSA keys are seeded, so the search for their primes is the same each time.
const { nodeSuite } = await import("../../src/runtime/node/crypto/NodeSuite.ts")
const test = (memory.isPrime ??= nodeSuite.isPrime)
const isPrime = (n: bigint) => memory.primes.get(n) ?? memory.primes.set(n, test(n)).get(n)
Object.assign(nodeSuite, { isPrime })
