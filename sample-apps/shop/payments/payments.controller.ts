import { Controller } from '@nestjs/common';
import { Ctx, EventPattern, MessagePattern, Payload } from '@nestjs/microservices';
import { HandlerOptions, KafkaRecord, KafkaRecordContext } from 'nestjs-kafka-transport';
import { GET_WALLET, PaymentDue, PaymentSettled } from '../contracts.js';
import { CustomerRequest, validation } from '../requests.js';
import { Wallets } from './wallets.js';

@Controller()
export class PaymentsController {
  constructor(private readonly wallets: Wallets) {}

  @MessagePattern(GET_WALLET)
  wallet(@Payload(validation) { customer }: CustomerRequest) {
    return { customer, cents: this.wallets.balance(customer) };
  }

  // No outbox is needed here. After a crash between the charge and the emit, the record comes
  // again, and the stored outcome is published then. A charge is never given up, and while
  // Kafka or the database is away, the breaker holds new charges back.
  @EventPattern(PaymentDue)
  @HandlerOptions({ circuitBreaker: true, retry: { attempts: Infinity } })
  async charge(@Payload() due: PaymentDue, @Ctx() context: KafkaRecordContext): Promise<void> {
    const { orderId, customer } = due;
    const settled = { orderId, customer, outcome: this.wallets.charge(due) };
    await context.emit(PaymentSettled, new KafkaRecord(settled, { key: customer }));
  }
}
