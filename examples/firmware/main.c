#include "board.h"
#include "digits.h"
#include "net.h"

int main(void) {
    static float image[NET_INPUT_SIZE], scores[NET_OUTPUT_SIZE];
    print("I see");
    for (size_t digit = 0; digit < sizeof digits / sizeof digits[0]; digit++) {
        for (int i = 0; i < NET_INPUT_SIZE; i++) image[i] = digits[digit][i] / 255.0f;
        net(image, scores);
        int best = 0;
        for (int i = 1; i < NET_OUTPUT_SIZE; i++) if (scores[i] > scores[best]) best = i;
        print((char[]){' ', '0' + best, 0});
    }
    print("\n");
}
