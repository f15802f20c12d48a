/** New keys for client authorization, with no client. */
import * as Effect from "effect/Effect"
import { randomBytes } from "node:crypto"
import * as KeyText from "../../../protocol/onion/KeyText.ts"
import type { OnionClientKeyPair } from "../../onion/Onions.ts"
import { nodeSuite } from "../crypto/NodeSuite.ts"

/** Makes a key for a private onion service, with no client and no network. The service is given the public half. */
export const generateOnionClientKey: Effect.Effect<OnionClientKeyPair> = Effect.sync(() =>
  KeyText.clientKeyPair(nodeSuite, new Uint8Array(randomBytes(32))),
)
