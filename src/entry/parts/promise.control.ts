export type { TorView } from "../../protocol/control/View.ts"
export { AuthenticationError, ControlError, LaunchError, ReplyError } from "../../runtime/control/errors.ts"
export type { Placement } from "../../runtime/control/Live.ts"
export type { LaunchOptions } from "../../runtime/node/control/NodeControl.ts"
export { hashPassword as hashControlPassword } from "../../runtime/node/control/Password.ts"
export {
  connectController,
  type ConnectControllerOptions,
  type ControlSubscription,
  launchTor,
  type TorController,
  type TorControllerClient,
  type TorWatch,
} from "../../runtime/node/control/PromiseControl.ts"
export type { EventOf as ControlEvent } from "../../spec/control/Event.ts"
export type { CircuitStatus, StreamStatus } from "../../spec/control/Statuses.ts"
