/** Launches a tor with no network, prints its control port, and waits to be killed. */
import { launchTor } from "../../src/promise/PromiseControl.ts"

const tor = await launchTor({ config: { DisableNetwork: 1 }, untilProgress: 0 })
console.log(((await tor.listeners("control"))[0] as { port: number }).port)
