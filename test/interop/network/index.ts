/** What an interop test imports. */
import { describe, expect, inject, it } from "vitest"
import type { TestNetwork } from "./description.ts"

export type { RelayNode, TestNetwork, TorNode } from "./description.ts"
export { startTor, waitForLog } from "./extra-tor.ts"
export { pattern, patternSha256 } from "./pattern.ts"
export { eventually } from "./system.ts"

declare module "vitest" {
  interface ProvidedContext {
    network: TestNetwork | undefined
  }
}

/** A suite that runs on the private network, and shows as skipped where tor is not installed. */
export const describeWithTor = (name: string, suite: (network: TestNetwork) => void) => {
  const network = inject("network")
  describe.skipIf(!network)(name, () =>
    network ? suite(network) : it("needs tor on PATH", () => expect.unreachable()),
  )
}
