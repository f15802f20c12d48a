/** What an interop test imports. */
import { describe, expect, inject, it } from "vitest"
import type { TestNetwork } from "./description.ts"
import { awaitNetwork } from "./folder.ts"

export type { RelayNode, TestNetwork, TorNode } from "./description.ts"
export { startTor, waitForLog } from "./extra-tor.ts"
export { pattern, patternSha256 } from "./pattern.ts"
export { eventually } from "./system.ts"

declare module "vitest" {
  interface ProvidedContext {
    networkFolder: string | undefined
  }
}

const folder = inject("networkFolder")
const network = folder ? await awaitNetwork(folder) : undefined

/** A suite that runs on the private network, and shows as skipped where tor is not installed. */
export const describeWithTor = (name: string, suite: (network: TestNetwork) => void) => {
  describe.skipIf(!network)(name, () =>
    network ? suite(network) : it("needs tor on PATH", () => expect.unreachable()),
  )
}
