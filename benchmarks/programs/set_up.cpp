// Regions: the start of a dynamically linked C++ program, and two ways to come by a matrix's entries.
#include <cstdlib>
#include <fstream>
#include <iostream>

#include "region.h"

int entries[ENTRIES];

int main() {
    END_REGION();
    for (int &entry : entries) entry = std::rand() % 3;
    END_REGION();
    std::ifstream file("entries.txt");
    for (int &entry : entries) file >> entry;
    END_REGION();
    std::cout << "ok start\nok draw\n" << (file ? "ok" : "WRONG") << " read\n";
}
