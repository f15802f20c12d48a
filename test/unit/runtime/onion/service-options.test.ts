/** The options that say what kind of service it is. */
import { expect, it } from "vitest"
import * as KeyText from "../../../../src/protocol/onion/KeyText.ts"
import * as ServiceOptions from "../../../../src/runtime/onion/service/ServiceOptions.ts"
import { agreementKey, signingKey } from "../../../support/onion.ts"
import { addressOf } from "../../../support/onion-descriptors.ts"
import { problem, right } from "../../../support/relays.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const resolve = (options: object) =>
  ServiceOptions.resolve({ suite, rng: rngOf("options") } as any, { ports: { 80: "8080" }, ...options })

const frontend = signingKey("frontend")
const onionbalanceFrontends = [addressOf(frontend)]
const authorizedClients = [KeyText.formatClientKey(agreementKey("alice").publicKey)]

it.each([
  [{}, false],
  [{ dangerouslyNonAnonymous: false, access: {} }, false],
  [{ dangerouslyNonAnonymous: true }, true],
  [{ dangerouslyNonAnonymous: true, access: { isNonAnonymous: true } }, true],
])("%j is a single onion service: %s", (options, expected) => {
  expect(right(resolve(options)).isNonAnonymous).toBe(expected)
})

it.each([
  [{ dangerouslyNonAnonymous: "true" }, "must be true or false"],
  [{ dangerouslyNonAnonymous: "false" }, "must be true or false"],
  [{ dangerouslyNonAnonymous: 1 }, "must be true or false"],
  [{ dangerouslyNonAnonymous: true, access: {} }, "that of an anonymous service"],
  [{ access: { isNonAnonymous: true } }, "that of a single onion service"],
  [{ onionbalanceFrontends: addressOf(frontend) }, "must be a list"],
  [{ onionbalanceFrontends: ["example.onion"] }, "frontend 1"],
  [{ onionbalanceFrontends: Array(17).fill(addressOf(frontend)) }, "from 0 to 16"],
  [{ onionbalanceFrontends, key: KeyText.formatServiceKey(frontend) }, "a key of its own"],
  [{ onionbalanceFrontends, authorizedClients }, "cannot have authorized clients"],
  [{ onionbalanceFrontends, pow: true }, "cannot ask for proof of work"],
])("options %# are refused", (options, why) => expect(problem(resolve(options))).toContain(why))
