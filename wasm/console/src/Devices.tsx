import type { Broker } from '@infertab/broker'
import type { VNode } from 'preact'
import type { Money } from './money.js'
import { useAction, type Loaded } from './hooks.js'
import { Card, Coins, Empty, Progress, short, WAITING_FOR_WALLET } from './parts.js'

export function Devices({ broker, money }: { broker: Broker; money: Loaded<Money> }): VNode {
  const action = useAction(money.reload)
  const accounts = money.value?.ledger?.subAccounts.filter(({ serving }) => serving !== broker.network.fineTuning)
  const providers = [...new Set(accounts?.map(({ provider }) => provider))]
  const revoke = (whom: string, transaction: () => Promise<unknown>) => (): void =>
    action.run(WAITING_FOR_WALLET, () =>
      transaction().then(() => `Revoked ${whom}. Spending again needs your wallet's signature.`),
    )
  return (
    <Card name="Devices" aside="Who may spend without asking">
      {providers.length === 0 && <Empty>No device may spend yet. Your first message asks you to allow this one.</Empty>}
      <ul class="list">
        {providers.map((provider) => {
          const grant = money.value?.grants.find(
            (grant) => grant.provider === provider && grant.revokedAt === null && grant.expiry * 1000 > Date.now(),
          )
          return (
            <li key={provider}>
              <span>
                <span class="number" title={provider}>
                  {short(provider)}
                </span>
                <span class="aside">
                  {grant ? (
                    <>
                      This device: signed for <Coins units={grant.signed} /> of <Coins units={grant.cap} />, until{' '}
                      {new Date(grant.expiry * 1000).toLocaleDateString(undefined, { dateStyle: 'medium' })}
                    </>
                  ) : (
                    'This device may not spend here'
                  )}
                </span>
              </span>
              <span class="row">
                {grant && (
                  <button type="button" onClick={revoke('this device', () => broker.revokeGrant(provider))}>
                    Revoke this device
                  </button>
                )}
                <button type="button" onClick={revoke('all your devices', () => broker.revokeAllGrants(provider))}>
                  Revoke all
                </button>
              </span>
            </li>
          )
        })}
      </ul>
      {providers.length > 0 && broker.network.token && (
        <p class="aside">
          Revoking takes gas. Leaving a provider ends all your devices' grants with it, and takes none.
        </p>
      )}
      <Progress broker={broker} action={action} />
    </Card>
  )
}
